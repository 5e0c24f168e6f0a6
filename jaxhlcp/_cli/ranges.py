"""Constraints in the form l ≤ Ax ≤ u, as OSQP and MPS files have them."""

from typing import Any

import numpy as np
import scipy.sparse

from jaxhlcp._cli.files import InputError

# These files write 1e20 or 1e30 for infinity.
INFINITE = 1e20


def split(A: Any, lower: Any, upper: Any) -> dict[str, Any]:
    """Convert l ≤ Ax ≤ u to Gx ≤ h and Ax = b.

    Rows with l = u become equalities. Of the others, G has first those with a finite u, and then,
    negated, those with a finite l.
    """
    dense = not scipy.sparse.issparse(A)
    lower, upper = (
        np.ravel(v.toarray() if scipy.sparse.issparse(v) else v) for v in (lower, upper)
    )
    if (
        np.ndim(A) > 2
        or not len(lower) == len(upper) == (np.atleast_2d(A) if dense else A).shape[0]
    ):
        raise InputError(
            f"l and u must have one entry for each row of A, and no batch axes. But A has shape "
            f"{A.shape}, l has {len(lower)} entries and u has {len(upper)}."
        )
    A = scipy.sparse.csr_array(np.atleast_2d(A) if dense else A, dtype=float)
    lower, upper = lower.astype(float), upper.astype(float)
    equal = lower == upper
    # NaN is kept, so that the solver reports it.
    above, below = ~equal & ~(upper >= INFINITE), ~equal & ~(lower <= -INFINITE)
    G, A = scipy.sparse.vstack([A[above], -A[below]]), A[equal]
    G, A = (each.toarray() if dense else each for each in (G, A))
    return {"G": G, "h": np.r_[upper[above], -lower[below]], "A": A, "b": upper[equal]}


def symmetric(P: Any) -> Any:
    """Mirror a triangular P, since these files may store one triangle. Leave any other P as is."""
    if np.ndim(P) != 2 or P.shape[0] != P.shape[1]:
        return P
    entries = scipy.sparse.coo_array(P)
    above, below = scipy.sparse.triu(entries, 1), scipy.sparse.tril(entries, -1)
    if above.count_nonzero() and below.count_nonzero():
        return P
    mirror = (above + below).T.astype(float)
    return P + (mirror if scipy.sparse.issparse(P) else mirror.toarray())
