"""An interval heap: a queue of weighted keys that gives up its least or its greatest.

Each node holds two entries. Those at even places form a min-heap and those at odd places a
max-heap, and a node's pair encloses everything below it. It is in the subset of Python that Numba
compiles, so it is a pair of arrays, and the caller keeps the size.
"""

from convexsched.methods.direct.loops import Floats

LEAST, GREATEST = 0, 1


def place(keys: Floats, weights: Floats, size: int, k: int, key: float, weight: float) -> None:
    """Fill the vacant leaf ``k`` of a heap that then has this size."""
    mate = k ^ 1
    if mate < size and (key > keys[mate] if mate & 1 else key < keys[mate]):
        keys[k], weights[k], k = keys[mate], weights[mate], mate
    while k > 1:
        parent = ((k >> 1) - 1) & ~1
        if key > keys[parent + 1]:
            parent += 1
        elif key >= keys[parent]:
            break
        keys[k], weights[k], k = keys[parent], weights[parent], parent
    keys[k], weights[k] = key, weight


def remove(keys: Floats, weights: Floats, size: int, side: int) -> None:
    """Take the least or the greatest out of a heap of this size."""
    k, child = side, 2 + side
    while child < size:
        if child + 2 < size and (keys[child + 2] > keys[child]) == side:
            child += 2
        keys[k], weights[k], k = keys[child], weights[child], child
        child = 2 * k + 2 - side
    if k < size - 1:
        place(keys, weights, size - 1, k, keys[size - 1], weights[size - 1])
