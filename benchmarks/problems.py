"""The benchmark problems, and a measure of error that is the same for every solver."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

# The batch size for each n.
BATCHES = {4: 4096, 8: 4096, 16: 4096, 32: 1024, 64: 256, 128: 64, 256: 16}
FAMILIES = ("definite", "unsymmetric", "singular")


class Case(NamedTuple):
    """A batch of LCPs (M, q) or QPs (P, q, G, h). Only a contact problem shares its matrix."""

    family: str
    arrays: tuple[np.ndarray, ...]

    @property
    def batch(self) -> int:
        return self.arrays[1].shape[0]

    @property
    def n(self) -> int:
        return self.arrays[1].shape[1]

    @property
    def is_qp(self) -> bool:
        return len(self.arrays) == 4


def lcp(family: str, n: int, batch: int | None = None, ridge: float = 1e-6) -> Case:
    """M = AAᵀ/n + 0.1·I. "unsymmetric" adds a skew part. "singular" is rank n/2 plus ridge·I."""
    rng, batch = np.random.default_rng(n), batch or BATCHES[n]
    A = rng.standard_normal((batch, n, n // 2 if family == "singular" else n))
    M = A @ A.mT / n + (ridge if family == "singular" else 0.1) * np.eye(n)
    if family == "unsymmetric":
        B = rng.standard_normal((batch, n, n))
        M += (B - B.mT) / np.sqrt(n)
    q = rng.standard_normal((batch, n))
    return Case(family, (M, q))


def qp(n: int = 32, m: int = 64, batch: int = 512) -> Case:
    """P as in the definite family, and normal rows G that leave a random point strictly inside."""
    P, q = lcp("definite", n, batch).arrays
    rng = np.random.default_rng(m)
    G = rng.standard_normal((batch, m, n))
    h = np.matvec(G, rng.standard_normal((batch, n))) + rng.uniform(0.1, 1, (batch, m))
    return Case("QP", (P, q, G, h))


def contact(path: Path | None, batch: int = 256) -> Case:
    """One contact problem with its loads perturbed by 1%: the M and q of a file, or a stack."""
    M, q = _stack_of_boxes() if path is None else (np.load(path)[name] for name in "Mq")
    noise = np.random.default_rng(0).standard_normal((batch, len(q)))
    # Loads stay in the range of a singular M, so that every problem has a solution.
    return Case("contact", (M / 2 + M.T / 2, q + 0.01 * abs(q).max() * noise @ M / abs(M).max()))


def _stack_of_boxes(count: int = 16) -> tuple[np.ndarray, np.ndarray]:
    """Unit cubes under gravity. Each rests on four corners, of which one is redundant."""
    corners = np.array([[1, x, y] for x in (-0.5, 0.5) for y in (-0.5, 0.5)])
    J = np.kron(np.eye(count) - np.eye(count, k=-1), corners)
    return J * np.tile([1, 6, 6], count) @ J.T, J @ np.tile([-9.81, 0, 0], count)


def residual(case: Case, x: np.ndarray, z: np.ndarray | None) -> np.ndarray:
    """Each problem's largest violation of the optimality conditions, relative to their terms."""
    x = np.asarray(x, float)
    M, q = case.arrays[:2]
    size = (np.matvec(abs(M), abs(x)) + abs(q)).max(-1)
    if not case.is_qp:
        error = abs(np.minimum(x * abs(M).max((-2, -1))[..., None], np.matvec(M, x) + q))
    else:
        G, h, z = *case.arrays[2:], np.asarray(z, float)
        stationarity = np.matvec(M, x) + q + np.vecmat(z, G)
        error = abs(np.hstack([stationarity, np.minimum(z, h - np.matvec(G, x))]))
    return np.nan_to_num(error.max(-1) / size, nan=np.inf)
