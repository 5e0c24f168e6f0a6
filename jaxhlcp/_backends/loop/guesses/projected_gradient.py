"""A first guess for a dense LCP: the projected gradient method of Barzilai and Borwein (1988).

Each step is x ← clip(x − α·s, lb, ub) with s = Mx − b, and α = ΔxᵀΔs / ΔsᵀΔs over the entries that
moved in the step before. It needs only products with M.
"""

import jax.numpy as jnp
from jax import lax

from jaxhlcp._base.types import Number, Vector
from jaxhlcp._batch.control import tie
from jaxhlcp._config.constants import constants_for
from jaxhlcp._matrices.dense import sums
from jaxhlcp._matrices.pencil import System
from jaxhlcp._problem.intervals import Box


def guess(system: System, box: Box) -> Vector:
    """x − s after a fixed number of steps."""

    constants = constants_for(box.b.dtype)

    def step(state: tuple[Vector, Vector, Number, Number]) -> tuple[Vector, Vector, Number, Number]:
        x, s, curvature, square = state
        length = jnp.where(curvature > 0, curvature / square, 0.5)
        new_x = jnp.clip(x - length[:, None] * s, box.lb, box.ub)
        # With R = −I, this is Mx − b.
        new_s = system.apply(new_x, box.b)
        dx = new_x - x
        ds = jnp.where(dx == 0, 0.0, new_s - s)
        return new_x, new_s, *sums(dx * ds, ds * ds)

    # With s = 0 the first step leaves x where it is, and only evaluates s.
    x, zero = jnp.clip(0.0, box.lb, box.ub), jnp.zeros_like(box.b)
    start = tie((x + zero, zero, zero[:, 0], zero[:, 0]), box)
    # Two steps at a time need no copy of the state.
    pairs = constants.guess_steps(x.shape[1]) // 2
    x, s, *_ = lax.fori_loop(0, pairs, lambda _, state: step(step(state)), start)
    return x - s
