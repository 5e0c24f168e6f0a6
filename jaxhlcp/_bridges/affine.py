"""The arrays of a cone program as affine functions of its parameters."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxhlcp._bridges.program import Rotation, Terms
from jaxhlcp._matrices.pattern import Pattern
from jaxhlcp._matrices.sparse import Sparse

# The largest |log₂ λ|. A limit far beyond 1e14 often stands for no limit, and with a full rotation
# its slack cone stalls the solver.
_MAX_POWER = 24


class Affine:
    """One array of the program, whose flattened entries are c + Σₖ Tₖθₖ for the parameters θₖ.

    The array gets the batch axes of the parameters that it depends on, and no others.
    """

    def __init__(self, terms: Terms, starts: Sequence[int]) -> None:
        """Sort the terms into c and the Tₖ. `starts` is that of the `Program`."""
        shape, sources, coefficients = terms["shape"], terms["sources"], terms["coefficients"]
        targets = np.ravel(np.ravel_multi_index(tuple(terms["indices"]), np.maximum(shape, 1)))
        self._shape, self._pattern = shape, None
        size = int(np.prod(shape))
        if terms["sparse"]:
            used, targets = np.unique(targets, return_inverse=True)
            rows, cols = np.divmod(used, shape[1])
            self._pattern = Pattern(rows, cols, (shape[0], shape[1]))
            size = len(used)
        owners = np.searchsorted(starts, sources, side="right") - 1
        constant = sources < 0
        self._constant = np.bincount(targets[constant], coefficients[constant], size)
        # Each Tₖ as triplets: the entry of the array, the entry of θₖ, and the coefficient.
        self._terms = {}
        for k in np.unique(owners[~constant]):
            own = owners == k
            columns = (sources[own] - starts[k]).astype(np.int32)
            self._terms[int(k)] = targets[own].astype(np.int32), columns, coefficients[own]

    def __call__(self, values: Sequence[Float[Array, "*batch _"]], dtype: Any) -> Array | Sparse:
        # JAX remembers how it converted a NumPy array, even after `jax_enable_x64` has changed, as
        # it does between calls from PyTorch. So it gets only arrays that have their final types.
        batch = np.broadcast_shapes(*(values[k].shape[:-1] for k in self._terms))
        data = jnp.broadcast_to(self._constant.astype(dtype), (*batch, len(self._constant)))
        for k, (targets, columns, coefficients) in self._terms.items():
            chosen = jnp.broadcast_to(values[k][..., columns], (*batch, len(targets)))
            weights = jnp.broadcast_to(coefficients.astype(dtype), chosen.shape)
            data = data.at[..., targets].add(weights * chosen)
        if self._pattern is None:
            return data.reshape(*batch, *self._shape)
        return Sparse.tree_unflatten(self._pattern, (data,))


class RotatedTerms:
    """The part of θ that holds the terms of a `Rotation`, each multiplied by its λ or 1/λ."""

    def __init__(self, rotation: Rotation, starts: Sequence[int]) -> None:
        self._maps = [Affine(rotation[k], starts) for k in ("terms", "numerators", "denominators")]
        self._term_sides, self._size_sides = rotation["term_sides"], rotation["size_sides"]

    def __call__(
        self, values: Sequence[Float[Array, "*batch _"]], dtype: Any
    ) -> Float[Array, "*batch terms"]:
        terms, *parts = (jnp.asarray(each(values, dtype)) for each in self._maps)
        # The user's variables do not depend on λ, so λ needs no derivative.
        above, below = jnp.broadcast_arrays(*(jnp.log2(abs(lax.stop_gradient(v))) for v in parts))
        sizes = jnp.full((*above.shape[:-1], self._size_sides.max() + 1), jnp.inf, dtype)
        sizes = sizes.at[..., self._size_sides].min(above - below)
        # λ is a power of two, which rounds nothing. It is 1 if a size is zero or not finite.
        powers = jnp.round((sizes[..., 1::2] - sizes[..., ::2]) / 2)
        powers = jnp.where(jnp.isfinite(powers), powers, 0)
        powers = powers.clip(-_MAX_POWER, _MAX_POWER).astype(np.int32)
        powers = jnp.stack([powers, -powers], -1).reshape(sizes.shape)[..., self._term_sides]
        return jnp.multiply(*jnp.broadcast_arrays(terms, jnp.ldexp(jnp.ones((), dtype), powers)))
