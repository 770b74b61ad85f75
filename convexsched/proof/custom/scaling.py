"""Scale a conic form so that its numbers are near one, whatever units it was written in.

The scales are a least-squares fit to the logarithms of the entries (Curtis and Reid's scaling),
over the rescalings that keep each cone. So they reach inside atoms, and the users' variables too.
See "Scaling" in docs/theory/constraints.md.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from convexsched.model.numerics import Array
from convexsched.proof.custom.atoms import inexact_assumption
from convexsched.proof.custom.cones import Exponential
from convexsched.proof.custom.conic import ConicForm
from convexsched.proof.custom.ranges import ranges

# These are empirical choices, on which no proof rests.
#: The weight in the fit of a linear row's constant. It is small, as a cap may be far from binding.
_CAP_WEIGHT = 0.02
#: The rounds of iteratively reweighted least squares.
_FIT_ROUNDS = 4
#: Tikhonov regularisation, as the entries need not determine every scale.
_RIDGE = 1e-12
#: The largest magnitude of a log scale, so that a product of scales cannot overflow.
_MAX_LOG = 200
#: A range below this share of a variable's fitted size pins it to zero, and says nothing of scale.
_PINNED = 1e-8

#: A variable that has no useful range is assumed to stay within this many times its size.
ASSUMED_REACH = 100


@dataclass(frozen=True, eq=False)
class ScaledForm:
    """A conic form with a size and a proved range for each variable."""

    form: ConicForm
    sizes: Array
    low: Array
    high: Array
    rows: Any  #: the matrix that scales its rows

    def assumed_ranges(self, solver_values: Array) -> tuple[Array, Array]:
        """The proved ranges, narrowed by an assumption on the hidden variables.

        Each is assumed to stay within `ASSUMED_REACH` times the larger of its size and the solver's
        value. A bound that uses these ranges is not certified.
        """
        reach = ASSUMED_REACH * np.maximum(self.sizes, np.abs(solver_values))
        reach[: self.form.known] = np.inf
        return np.maximum(self.low, -reach), np.minimum(self.high, reach)

    def describe_assumed(self, solver_values: Array) -> str:
        """In words, what `assumed_ranges` and the form take on trust; nothing if all is proved."""
        low, high = self.assumed_ranges(solver_values)
        assumed, reach = (low > self.low) | (high < self.high), np.maximum(-low, high)
        claims, first = [], 0
        for variable in self.form.user_variables:
            columns = self.form.readout[first : (first := first + variable.size)].indices
            if (columns := columns[assumed[columns]]).size:
                claims.append(f"the variable {variable.name()} within ±{reach[columns].max():.3g}")
                assumed[columns] = False
        if assumed.any():
            claims.append(
                f"the variables that cvxpy adds for atoms within ±{reach[assumed].max():.3g}"
            )
        unproved = (
            "no range could be proved for some variables. It is assumed that the optimum can be "
            f"had with {' and '.join(claims)}, each entry at most {ASSUMED_REACH} times the larger "
            "of its usual size and the solver's value"
        ) * bool(claims)
        return "; ".join(filter(None, (inexact_assumption(self.form.inexact), unproved)))


def scaled(form: ConicForm, typical: Array, low: Array, high: Array) -> ScaledForm:
    """Find the ranges and scales of a form whose quantities have these sizes and ranges."""
    low, high = ranges(form, low.ravel(), high.ravel())
    sizes = _column_sizes(form, typical, low, high)
    return ScaledForm(form, sizes, low, high, _row_scaling(form, sizes))


def _column_sizes(form: ConicForm, typical: Array, low: Array, high: Array) -> Array:
    """A size for each entry of v: ``typical`` for the quantities, and a fit for the hidden ones.

    The fit makes all the terms of a row about equally large. With c_j the log size of a hidden
    variable and r_i that of a row, it minimises Σ weight · (ln |B_ij| + c_j - r_i)². A row's
    constant and its largest known term count likewise, with no c_j. The r_i are tied together by
    each cone's `scale_basis`. Last, each size is brought within its variable's proved range.
    """
    hidden = form.matrix.shape[1] - form.known
    if not hidden:
        return typical
    terms = sparse.coo_array(form.matrix[:, form.known :])
    known = _largest(form.matrix[:, : form.known], typical)
    linear = np.zeros(len(known), dtype=bool)
    for group in form.cones:
        linear[group.rows] = group.rows.shape[1] == 1
    varying, constant = np.flatnonzero(known), np.flatnonzero(form.offset)
    rows = np.concatenate((terms.row, varying, constant))
    logs = np.log(np.abs(np.concatenate((terms.data, known[varying], form.offset[constant]))))
    base_weight = np.append(
        np.ones(terms.nnz + len(varying)), np.where(linear[constant], _CAP_WEIGHT, 1.0)
    )

    entries = (np.ones(terms.nnz), (np.arange(terms.nnz), terms.col))
    columns = sparse.csr_array(entries, shape=(len(rows), hidden))
    fit = sparse.hstack([-columns, _scale_basis(form)[rows]], format="csr")
    weight = base_weight
    for _ in range(_FIT_ROUNDS):
        normal = fit.T @ sparse.diags_array(weight) @ fit + _RIDGE * sparse.eye_array(fit.shape[1])
        scales = spsolve(normal.tocsc(), fit.T @ (weight * logs))
        # A negligible entry does no harm, so it must not drag the others down.
        weight = base_weight / (1 + np.minimum(logs - fit @ scales, 0.0) ** 2)
    low, high = low[form.known :], high[form.known :]
    most = np.maximum(-low, high)
    sizes = np.exp(np.clip(scales[:hidden], -_MAX_LOG, _MAX_LOG))
    sizes = np.where(most > _PINNED * sizes, np.minimum(sizes, most), sizes)
    return np.append(typical, np.maximum(sizes, np.maximum(low, -high)))


def _row_scaling(form: ConicForm, sizes: Array) -> Any:
    """A matrix that maps each cone onto itself, and brings its entries near one.

    It is diagonal, but for a shear in each exponential cone.
    """
    largest = np.maximum(_largest(form.matrix, sizes), np.abs(form.offset))
    scale, count = np.ones(len(largest)), len(largest)
    shear = sparse.csr_array((count, count))
    for group in form.cones:
        scale_basis = np.broadcast_to(
            group.scale_basis(), (*group.rows.shape, group.scale_basis().shape[-1])
        )
        # Each free scale is set by the last entry that depends on it alone.
        setters = scale_basis.shape[1] - 1 - np.argmax(scale_basis[0, ::-1] == 1, axis=0)
        free = largest[group.rows[:, setters]]
        fallback = largest[group.rows].max(axis=1, keepdims=True)
        free = np.log(np.where(free > 0, free, np.where(fallback > 0, fallback, 1.0)))
        scale[group.rows] = np.exp(-np.einsum("kij,kj->ki", scale_basis, free))
        if isinstance(group, Exponential):
            # Scaling z by e^c more than y keeps the cone only if x gains c y, as then
            # y exp((x + c y) / y) ≤ z e^c.
            x, y = group.rows[:, 0], group.rows[:, 1]
            shear += sparse.csr_array((scale[x] * (free[:, 0] - free[:, 1]), (x, y)), shear.shape)
    return sparse.csr_array(sparse.diags_array(scale) + shear)


def _largest(matrix: Any, sizes: Array) -> Array:
    """The largest magnitude of a term in each row, if the variables have these sizes."""
    terms, largest = sparse.coo_array(matrix), np.zeros(matrix.shape[0])
    np.maximum.at(largest, terms.row, np.abs(terms.data) * sizes[terms.col])
    return largest


def _scale_basis(form: ConicForm) -> Any:
    """The matrix from the cones' free log scales to those of the rows."""
    blocks = []
    for group in form.cones:
        count, free = len(group.rows), group.scale_basis().shape[-1]
        weights, rows, columns = np.broadcast_arrays(
            group.scale_basis(),
            group.rows[:, :, None],
            np.arange(count * free).reshape(count, 1, free),
        )
        entries = (weights.ravel(), (rows.ravel(), columns.ravel()))
        blocks.append(sparse.csr_array(entries, shape=(len(form.offset), count * free)))
    return sparse.hstack(blocks, format="csr")
