"""The job that runs without a file: rough rigid punches pressed into an elastic half-space."""

import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxhlcp._cli.forms import LCP, Batch
from jaxhlcp._forms.lcp import solve_lcp

_PUNCHES = 4096
_CELLS_PER_SIDE = 4


def contact_problems() -> Batch:
    """x holds the force on each cell of a grid, and s = Mx + q the gap that is left there."""
    cells = np.indices((_CELLS_PER_SIDE, _CELLS_PER_SIDE)).reshape(2, -1).T
    distance = np.linalg.norm(cells[:, None] - cells[None], axis=-1)
    # Boussinesq: a force sinks the surface by 1/distance, and its own unit cell by this much.
    own = 4 * math.asinh(1)
    compliance = np.where(distance > 0, 1 / np.maximum(distance, 1), own)
    roughness = np.random.default_rng(0).standard_normal((_PUNCHES, len(cells)))
    return Batch(LCP, len(cells), {"M": compliance, "q": roughness - 1.0})


def differentiate(batch: Batch, keywords: dict[str, Any]) -> str:
    """The contact stiffness, as the gradient of the mean force for a deeper press."""

    def force(depth: float, M: Float[Array, "n n"], q: Float[Array, "batch n"]) -> Float[Array, ""]:
        return solve_lcp(M, q - depth, **keywords).x.sum(-1).mean()

    value, slope = jax.jit(jax.value_and_grad(force))(0.0, batch.arrays["M"], batch.arrays["q"])
    return f"mean force {value:.4f}, d force / d depth {slope:.4f}"
