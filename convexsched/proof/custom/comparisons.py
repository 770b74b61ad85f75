"""Evaluate each kind of cvxpy constraint as comparisons of numbers, so that no solver judges it.

See "The check" in docs/theory/constraints.md.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from cvxpy import constraints as kinds
from scipy.special import rel_entr

from convexsched.model.numerics import Array

KINDS = (
    *(kinds.Inequality, kinds.Equality, kinds.NonNeg, kinds.NonPos, kinds.Zero),
    *(kinds.SOC, kinds.ExpCone, kinds.PowCone3D, kinds.PowConeND, kinds.PSD),
)


def with_domain(item: Any) -> list[Any]:
    """The constraint, and those that keep its atoms where they are defined, as 1 / x for x > 0."""
    return [
        item,
        *(condition for arg in item.args if not arg.is_affine() for condition in arg.domain),
    ]


def sides(item: Any) -> Iterator[tuple[Any, Any]]:
    """Yield pairs (left, right) at the variables' values. The constraint is left ≤ right in all."""
    values = [_numbers(arg) for arg in item.args]
    first, last = values[0], values[-1]
    if isinstance(item, kinds.Inequality | kinds.Equality):
        yield first, last
        if isinstance(item, kinds.Equality):
            yield last, first
    elif isinstance(item, kinds.SOC):
        yield np.linalg.norm(last, axis=item.axis if last.ndim > 1 else None), first
    elif isinstance(item, kinds.ExpCone):
        # y exp(x / y) ≤ z is y, z ≥ 0 and y ln(y / z) ≤ -x.
        yield from ((0.0, value) for value in values[1:])
        yield rel_entr(*(np.maximum(value, 0.0) for value in values[1:])), -first
    elif isinstance(item, kinds.PowCone3D):
        yield from ((0.0, value) for value in values[:2])
        x, y, share = (np.maximum(value, 0.0) for value in (*values[:2], item.alpha.value))
        yield np.abs(last), x**share * y ** (1 - share)
    elif isinstance(item, kinds.PowConeND):
        yield 0.0, first
        yield np.abs(last), np.prod(np.maximum(first, 0.0) ** item.alpha.value, axis=item.axis)
    elif isinstance(item, kinds.PSD):
        # The least eigenvalue is at least 0, once the matrix is scaled to a unit diagonal so that
        # no row drowns the others. Adding 1 to both sides gives the rounding a scale.
        root = np.sqrt(np.abs(np.diagonal(first, axis1=-2, axis2=-1))) + 1e-100
        matrix = np.nan_to_num(first / root[..., None] / root[..., None, :], nan=-1.0)
        yield 1.0, 1 + np.linalg.eigvalsh(matrix / 2 + matrix.mT / 2)[..., 0]
    else:
        if not isinstance(item, kinds.NonNeg):
            yield first, 0.0
        if not isinstance(item, kinds.NonPos):
            yield 0.0, first


def cap(item: Any) -> Array | float:
    """The magnitude of an inequality's constant side, such as the 5 of ``power <= 5``.

    It is inf where that is zero, and for a constraint with no such side.
    """
    if isinstance(item, kinds.Inequality):
        for arg in item.args:
            if arg.is_constant():
                return np.where((size := np.abs(_numbers(arg))) > 0, size, np.inf)
    return np.inf


def _numbers(expression: Any) -> Array:
    """An expression's present value as a dense array."""
    value = expression.value
    return np.asarray(value.toarray() if hasattr(value, "nnz") else value, dtype=float)
