"""Bounds on the handicap of a small pair. This runs in NumPy and SciPy, outside `jit`."""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jax.core import Tracer
from jaxtyping import Float

from jaxhlcp._forms import inputs
from jaxhlcp._forms.inputs import Argument

Vector = Float[np.ndarray, " n"]
# The null space of [Q R]: its vectors are (u, v) = basis @ w.
Basis = Float[np.ndarray, "2 n dimension"]

# Deciding whether κ is finite is co-NP-complete, and beyond this size the search sees too little.
_LARGEST = 16
# Products uᵢvᵢ of a unit vector that add up to less than this are rounding.
_NOISE = 1e-14
# The cutting planes stop when the weighted form is this close to positive semidefinite.
_SETTLED = 1e-12
_CUTS = 400
_RANDOM_STARTS = 24


class Handicap(NamedTuple):
    """Bounds lower ≤ κ ≤ upper.

    Attributes:
        lower: What the witness proves. If it is infinite, the pair is not P*(κ) for any κ.
        upper: A κ that is safe to use, or infinity if none was found.
        witness: The rows u and v, with Qu + Rv = 0, for which no κ below `lower` will do.
    """

    lower: float
    upper: float
    witness: Float[np.ndarray, "2 n"]


def handicap(Q: Argument, R: Argument = None) -> Handicap:
    """Bound the least κ with (1 + 4κ)·Σ₊ uᵢvᵢ + Σ₋ uᵢvᵢ ≥ 0 for all Qu + Rv = 0.

    Σ₊ and Σ₋ run over the positive and the negative products. The lower bound comes from a local
    search. The upper one comes from weights 1 ≤ d ≤ 1 + 4κ with Σ dᵢuᵢvᵢ ≥ 0, which some P*(κ)
    pairs lack. So both hold up to rounding, but they need not meet.

    Examples:
        >>> bounds = handicap([[1, 6], [0, 1]])
        >>> round(bounds.lower, 4), round(bounds.upper, 4)
        (2.0, 2.0)

    Args:
        Q, R: One pair of shape (n, n), with n ≤ 16. R defaults to −I, so that Q is an LCP's M.
    """
    Q = _matrix("Q", Q, None)
    n = len(Q)
    pair = np.hstack([Q, -np.eye(n) if R is None else _matrix("R", R, n)])
    rows = abs(pair).max(1, keepdims=True)
    basis = scipy.linalg.null_space(pair / np.where(rows > 0, rows, 1)).reshape(2, n, -1)
    spread, starts = _weights(basis)
    if spread > 1:
        starts += list(np.random.default_rng(0).standard_normal((_RANDOM_STARTS, basis.shape[2])))
        starts += [_climb(basis, w) for w in starts]
    witness = max((basis @ w / np.linalg.norm(w) for w in starts), key=_ratio)
    ratio = max(_ratio(witness), 1.0)
    return Handicap((ratio - 1) / 4, (max(spread, ratio) - 1) / 4, witness)


def _matrix(name: str, value: Argument, n: int | None) -> Float[np.ndarray, "n n"]:
    matrix = inputs.square(name, value, n).array
    if len(matrix.shape) > 2 or not 1 <= matrix.shape[0] <= _LARGEST:
        raise ValueError(
            f"{name} must be one matrix with 1 to {_LARGEST} rows, not {matrix.shape}."
        )
    matrix = inputs.dense(name, matrix)
    if isinstance(matrix, Tracer):
        raise TypeError(f"handicap needs the values of {name}. Call it outside jit, vmap and grad.")
    matrix = np.asarray(matrix, float)
    if not np.isfinite(matrix).all():
        raise ValueError(f"{name} holds NaN or infinity.")
    return matrix


def _ratio(witness: Float[np.ndarray, "2 n"]) -> float:
    """−Σ₋/Σ₊, which is the least 1 + 4κ that this unit vector allows."""
    products = witness[0] * witness[1]
    positive, negative = products.clip(min=0).sum(), -products.clip(max=0).sum()
    if positive <= _NOISE and negative > math.sqrt(_NOISE):
        return math.inf
    return float((negative - _NOISE) / (positive + _NOISE))


def _weights(basis: Basis) -> tuple[float, list[Vector]]:
    """The least max(d) over d ≥ 1 with Σ dᵢuᵢvᵢ ≥ 0, by cutting planes, and the last cuts."""
    # Importing this takes a while, and only this file needs it.
    from scipy.optimize import linprog

    U, V = basis
    n = len(U)
    # The unknowns are d and its bound t.
    rows, cost = list(np.hstack([np.eye(n), -np.ones((n, 1))])), np.eye(n + 1)[n]
    d, cuts = np.ones(n), []
    for _ in range(_CUTS):
        form = U.T @ (d[:, None] * V)
        values, vectors = np.linalg.eigh(form + form.T)
        cuts.append(vectors[:, 0])
        if values[0] >= -_SETTLED:
            return float(d.max()), cuts[-n:]
        for w in vectors.T[values < -_SETTLED]:
            # With this factor, the cut is broken by far more than the LP's own tolerance.
            rows.append(np.append((U @ w) * (V @ w), 0.0) / -math.sqrt(-values[0]))
        found = linprog(cost, np.array(rows), np.zeros(len(rows)), bounds=(1, None))
        if not found.success:
            break
        d = found.x[:n]
    return math.inf, cuts[-n:]


def _climb(basis: Basis, start: Vector) -> Vector:
    """Raise the ratio from `start`. BFGS copes well with its kinks."""
    from scipy.optimize import minimize

    U, V = basis

    def loss(w: Vector) -> tuple[float, Vector]:
        u, v = U @ w, V @ w
        products, slopes, floor = u * v, v[:, None] * U + u[:, None] * V, _NOISE * (w @ w)
        up = products > 0
        positive, negative = products[up].sum() + floor, floor - products[~up].sum()
        slope = (slopes[up].sum(0) + 2 * _NOISE * w) / positive
        slope += (slopes[~up].sum(0) - 2 * _NOISE * w) / negative
        return math.log(positive / negative), slope

    return minimize(loss, start, jac=True, method="BFGS").x
