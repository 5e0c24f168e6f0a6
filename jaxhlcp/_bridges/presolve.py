"""Remove rows and variables from a cone program, in ways that hold for all parameters.

CVXPY writes |u| ≤ r as |u| ≤ t and t ≤ r. The variable t and its row cost time in each step, and
where the constraint is slack they make the solution not unique. It also writes bounds as rows.
The variables and multipliers that remain keep their values, so nothing has to be undone.
With smoothing, the barrier is that of the rows that remain.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Bool, Float, Int

from jaxhlcp._config.cones import Cones

RowMask = Bool[np.ndarray, " rows"]
ColumnMask = Bool[np.ndarray, " n"]


class Entries(NamedTuple):
    """The matrix [C d] of the constraint that Cx + d lies in the cones, with d in column n.

    Term k adds value[k]·θ[source[k]] to an entry. It is constant if its source is −1, since θ ends
    with a 1.
    """

    row: Int[np.ndarray, " terms"]
    column: Int[np.ndarray, " terms"]
    source: Int[np.ndarray, " terms"]
    value: Float[np.ndarray, " terms"]

    def select(self, chosen: Bool[np.ndarray, " terms"]) -> "Entries":
        """Some of the terms."""
        return Entries(*(each[chosen] for each in self))


def constant_vector(values: Float[np.ndarray, " n"]) -> Entries:
    """A constant vector, as a matrix of one column."""
    n = len(values)
    return Entries(np.arange(n), np.zeros(n, int), np.full(n, -1), values)


class Presolved(NamedTuple):
    """The entries, rows and columns that remain, in the old numbering, and bounds on x."""

    entries: Entries
    rows: RowMask
    columns: ColumnMask
    lb: Float[np.ndarray, " n"]
    ub: Float[np.ndarray, " n"]


def presolve(
    entries: Entries, equalities: int, cones: Cones, kept_rows: RowMask, kept_columns: ColumnMask
) -> Presolved:
    """Simplify a program whose rows are equalities and then `cones`.

    The kept columns must include those that the objective depends on.
    """
    removable = np.zeros_like(kept_rows)
    removable[equalities : equalities + cones.nonnegative] = True
    removable &= ~kept_rows
    pivots = _pivots(entries, _directions(equalities, cones), removable, kept_columns)
    rows, columns = np.ones_like(kept_rows), np.ones_like(kept_columns)
    rows[pivots.row] = columns[pivots.column] = False
    entries = _substituted(entries, pivots, len(rows), len(columns))
    entries = entries.select(rows[entries.row] & np.append(columns, True)[entries.column])
    bounding, lb, ub = _bounds(entries, removable & rows, len(columns))
    return Presolved(entries.select(~bounding[entries.row]), rows & ~bounding, columns, lb, ub)


def _directions(equalities: int, cones: Cones) -> Int[np.ndarray, " rows"]:
    """For each row, the sign of a change that never leaves the cone, or 0 if there is none."""
    heads = [np.arange(size) == 0 for size in cones.second_order]
    linear = np.repeat([0, 1], [equalities, cones.nonnegative])
    return np.concatenate([linear, *heads, np.tile([-1, 0, 1], cones.exponential)])


def _pivots(
    entries: Entries, directions: Int[np.ndarray, " rows"], removable: RowMask, kept: ColumnMask
) -> Entries:
    """Entries (i, j) such that xⱼ has no cost, and all its rows but the inequality i favour it.

    That is, all the others gain from a move of xⱼ that row i alone limits. So row i may be taken as
    an equation for xⱼ. No row of a pivot holds the variable of another.
    """
    n, rows = len(kept), len(removable)
    fixed = np.append(kept, True)
    fixed[entries.column[(entries.source >= 0) | (directions[entries.row] == 0)]] = True
    usable = removable.copy()
    usable[entries.row[~np.isfinite(entries.value)]] = False
    lengths = np.bincount(entries.row[entries.column < n], minlength=rows)
    free = entries.select(~fixed[entries.column])
    by_column = np.argsort(free.column, kind="stable")
    chosen, spent = np.zeros(len(by_column), bool), np.zeros(rows, bool)
    for terms in np.split(by_column, np.flatnonzero(np.diff(free.column[by_column])) + 1):
        at, others = free.row[terms], len(terms) - 1
        favours = np.sign(free.value[terms]) * directions[at]
        alone = favours * favours.sum() == 1 - others
        # The substitution must not add more entries than it removes.
        sparing = others * (lengths[at] - 1) <= others + lengths[at]
        candidates = terms[alone & sparing & usable[at]]
        if len(candidates) and not spent[at].any():
            chosen[candidates[0]] = spent[free.row[candidates[0]]] = True
            usable[at] = False
    return free.select(chosen)


def _substituted(entries: Entries, pivots: Entries, rows: int, n: int) -> Entries:
    """The entries after a step of Gaussian elimination with each pivot."""
    pivot_of = np.full(n + 1, -1)
    pivot_of[pivots.column] = np.arange(len(pivots.column))
    cleared = entries.select(pivot_of[entries.column] >= 0)
    which = pivot_of[cleared.column]
    ratios = cleared.value / pivots.value[which], (cleared.row, pivots.row[which])
    multipliers = scipy.sparse.csr_array(ratios, (rows, rows))
    return combined(scipy.sparse.eye_array(rows, format="csr") - multipliers, entries, n)


def combined(weights: Any, entries: Entries, n: int) -> Entries:
    """The product of a constant sparse matrix and [C d]."""
    # Each pair of a column and a source is a column here, so the parameters stay symbolic.
    pairs, slots = np.unique((entries.source + 1) * (n + 1) + entries.column, return_inverse=True)
    shape = weights.shape[1], len(pairs)
    result = (
        weights @ scipy.sparse.csr_array((entries.value, (entries.row, slots)), shape)
    ).tocoo()
    source, column = np.divmod(pairs[result.coords[1]], n + 1)
    return Entries(result.coords[0].astype(np.int64), column, source - 1, result.data)


def _bounds(
    entries: Entries, removable: RowMask, n: int
) -> tuple[RowMask, Float[np.ndarray, " n"], Float[np.ndarray, " n"]]:
    """The rows cxⱼ + d ≥ 0 with constant c and d, and the bounds that they amount to."""
    rows, in_C = len(removable), entries.column < n
    bounding = removable & (np.bincount(entries.row[in_C], minlength=rows) == 1)
    bounding[entries.row[entries.source >= 0]] = False
    d = np.bincount(entries.row[~in_C], entries.value[~in_C], rows)
    row, column, _, c = entries.select(in_C & bounding[entries.row])
    lb, ub, limits = np.full(n, -np.inf), np.full(n, np.inf), -d[row] / c
    np.maximum.at(lb, column[c > 0], limits[c > 0])
    np.minimum.at(ub, column[c < 0], limits[c < 0])
    # Bounds that cross are invalid input. As rows they are infeasible, which is the right status.
    crossing = lb > ub
    bounding[row[crossing[column]]] = False
    return bounding, np.where(crossing, -np.inf, lb), np.where(crossing, np.inf, ub)
