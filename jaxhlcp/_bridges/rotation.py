"""Find the rotated cones of a program whose sizes follow from its data.

CVXPY writes |x|² ≤ uv as the second-order cone (u + v, u − v, 2x), and a square as that with v = 1.
Where the sides u and v differ in size, the first two rows round the smaller away, and no scaling of
rows or columns helps. The cone (λu + v/λ, λu − v/λ, 2x) is the same set with the same barrier, and
λ = √(v/u) makes its sides equal. Only the multipliers of those two rows change.

A side has a known size if it holds no variable. It also has one if it is ct, where t has no cost
and otherwise stands only in rows Σ aⱼtⱼ ≤ r of such variables. The cone matters only when one of
those rows is active, and ct is then at most the least cr/a, which is taken as its size. The new
program's variable is λt in u, or t/λ in v, which has the size of x, and not that of its square.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Float, Int

from jaxhlcp._bridges.presolve import ColumnMask, Entries, RowMask, combined, constant_vector
from jaxhlcp._config.cones import Cones


class Rotated(NamedTuple):
    """The new entries and upper bounds, and what a `Rotation` is made from."""

    entries: Entries
    upper: Entries
    terms: Entries
    term_sides: Int[np.ndarray, " terms"]
    numerators: Entries
    denominators: Entries
    size_sides: Int[np.ndarray, " sizes"]


def rotated(
    entries: Entries,
    lb: Float[np.ndarray, " n"],
    ub: Float[np.ndarray, " n"],
    cones: Cones,
    kept_rows: RowMask,
    kept_columns: ColumnMask,
    start: int,
) -> Rotated | None:
    """Rewrite the cones whose two sides have known sizes, if there are any.

    The arguments are as for `presolve`, and the rotated terms get the places in θ from `start` on.
    """
    rows, n, lengths = len(kept_rows), len(ub), np.array(cones.second_order, int)
    first = rows - 3 * cones.exponential - lengths.sum()
    heads = (first + np.cumsum(lengths) - lengths)[lengths > 1]
    heads = heads[~kept_rows[heads] & ~kept_rows[heads + 1]]
    sides = combined(_butterfly(heads, rows) / 2, entries, n)

    # The limits are the inequalities, and after them a row for each upper bound.
    bounded = np.flatnonzero(np.isfinite(ub))
    constant = np.full(len(bounded), -1)
    limits = _joined(
        entries.select((first - cones.nonnegative <= entries.row) & (entries.row < first)),
        Entries(rows + bounded, bounded, constant, -np.ones(len(bounded))),
        Entries(rows + bounded, np.full(len(bounded), n), constant, ub[bounded]),
    )
    elsewhere = (entries.row < first - cones.nonnegative) | (entries.row >= first)
    elsewhere &= ~np.isin(entries.row, np.r_[heads, heads + 1])
    excluded = kept_columns | np.isfinite(lb) | np.isin(np.arange(n), entries.column[elsewhere])
    squares = _squares(sides, limits, excluded)
    unknown = sides.row[(sides.column < n) & ~squares[sides.column]]
    heads = heads[~np.isin(heads, unknown) & ~np.isin(heads + 1, unknown)]
    if not len(heads):
        return None

    pairs = np.column_stack([heads, heads + 1]).ravel()
    sides = sides.select(np.isin(sides.row, pairs))
    numbered = sides._replace(row=np.searchsorted(pairs, sides.row))
    side_of = np.full(n + 1, -1)
    side_of[sides.column] = numbered.row
    side_of[n] = -1
    rest = entries.select(~np.isin(entries.row, pairs))

    # With λt for t, the constant of u and the bound on t are multiplied by λ, and each a by 1/λ.
    # For v, the two factors change places.
    factors = np.where(sides.column == n, numbered.row, -1), side_of[:n], side_of[rest.column] ^ 1
    every, factors = _joined(sides, constant_vector(ub), rest), np.concatenate(factors)
    scaled = (factors >= 0) & np.isfinite(every.value)
    terms = every.select(scaled)._replace(row=np.arange(scaled.sum()))
    every.source[scaled], every.value[scaled] = start + terms.row, 1
    part = np.repeat([0, 1, 2], [len(sides.row), n, len(rest.row)])
    sides, upper, rest = (every.select(part == k) for k in range(3))
    turned = _joined(rest, combined(_butterfly(heads, rows), sides, n))
    return Rotated(turned, upper, terms, factors[scaled], *_sizes(numbered, side_of, limits, pairs))


def _butterfly(heads: Int[np.ndarray, " cones"], rows: int) -> scipy.sparse.csr_array:
    """The matrix that replaces each head and the next row by their sum and their difference."""
    row, column = heads[:, None] + [0, 0, 1, 1], heads[:, None] + [0, 1, 0, 1]
    signs = np.tile([1.0, 1, 1, -1], len(heads))
    return scipy.sparse.csr_array((signs, (row.ravel(), column.ravel())), (rows, rows))


def _joined(*parts: Entries) -> Entries:
    return Entries(*map(np.concatenate, zip(*parts, strict=True)))


def _squares(sides: Entries, limits: Entries, excluded: ColumnMask) -> ColumnMask:
    """The variables t that make up one side and have limits Σ aⱼtⱼ ≤ r. Column n is not one."""
    n = len(excluded)
    squares = np.append(~excluded, False) & (np.bincount(sides.column, minlength=n + 1) == 1)
    alone = np.bincount(sides.row)[sides.row] == 1
    squares[sides.column[~alone | (sides.source >= 0) | (sides.value < 0)]] = False
    row, column, _, value = limits.select(limits.column < n)
    squares &= np.isin(np.arange(n + 1), column)
    mixed = row[~squares[column] | (value > 0)]
    squares[column[np.isin(row, mixed)]] = False
    return squares


def _sizes(
    sides: Entries,
    side_of: Int[np.ndarray, " n+1"],
    limits: Entries,
    pairs: Int[np.ndarray, " sides"],
) -> tuple[Entries, Entries, Int[np.ndarray, " sizes"]]:
    """Quotients cr/a for the sides that hold a variable and d/1 for the others, and their sides."""
    n, rows = len(side_of) - 1, limits.row.max(initial=0) + 1
    held = sides.select(sides.column < n)
    c = np.bincount(held.column, held.value, n)
    a = limits.select(side_of[limits.column] >= 0)
    keys, which = np.unique(a.column * rows + a.row, return_inverse=True)
    column, row = np.divmod(keys, rows)
    choice = scipy.sparse.csr_array((c[column], (np.arange(len(keys)), row)), (len(keys), rows))
    cr = combined(choice, limits.select(limits.column == n), n)

    plain, d = np.setdiff1d(np.arange(len(pairs)), held.row), sides.select(sides.column == n)
    d = d._replace(row=len(keys) + np.searchsorted(plain, d.row))
    ones = np.ones(len(plain), int)
    units = Entries(len(keys) + np.arange(len(plain)), n * ones, -ones, 1.0 * ones)
    return _joined(cr, d), _joined(a._replace(row=which), units), np.r_[side_of[column], plain]
