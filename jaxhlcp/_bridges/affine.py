"""The arrays of a QP as affine functions of a CVXPY problem's parameters."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float

from jaxhlcp._matrices.pattern import Pattern
from jaxhlcp._matrices.triplets import Sparse


class Affine:
    """One array. It gets the batch axes of the parameters that it depends on, and no others."""

    def __init__(
        self,
        tensor: scipy.sparse.coo_array,
        places: Sequence[np.ndarray[Any, Any]],
        shape: tuple[int, ...],
        starts: Sequence[int],
        sparse: bool = False,
    ) -> None:
        """Each entry of `tensor` adds to one of the `places`, if that lies within the `shape`.

        Its column is that of a parameter's entry. The parameters begin at `starts`, and the last of
        those is the constant.
        """
        inside = [(at >= 0) & (at < size) for at, size in zip(places, shape, strict=True)]
        kept = np.all(inside, axis=0) & (tensor.data != 0)
        slots = np.ravel_multi_index([at[kept] for at in places], np.maximum(shape, 1))
        self._shape, self._pattern, size = shape, None, int(np.prod(shape))
        if sparse:
            used, slots = np.unique(slots, return_inverse=True)
            rows, cols = np.divmod(used, shape[1])
            self._pattern, size = Pattern(rows, cols, (shape[0], shape[1])), len(used)
        factors, columns = tensor.data[kept], tensor.coords[1][kept]
        owners = np.searchsorted(starts, columns, side="right") - 1
        constant = owners == len(starts) - 1
        self._constant = np.bincount(slots[constant], factors[constant], size)
        self._terms = {
            int(k): (slots[own], columns[own] - starts[k], factors[own])
            for k in np.unique(owners[~constant])
            for own in [owners == k]
        }

    def __call__(self, values: Sequence[Float[Array, "*batch _"]], dtype: Any) -> Array | Sparse:
        batch = np.broadcast_shapes(*(values[k].shape[:-1] for k in self._terms))
        data = jnp.broadcast_to(jnp.asarray(self._constant, dtype), (*batch, len(self._constant)))
        for k, (slots, columns, factors) in self._terms.items():
            chosen = jnp.broadcast_to(values[k][..., columns], (*batch, len(slots)))
            weights = jnp.broadcast_to(jnp.asarray(factors, dtype), chosen.shape)
            data = data.at[..., slots].add(weights * chosen)
        if self._pattern is None:
            return data.reshape(*batch, *self._shape)
        return Sparse.tree_unflatten(self._pattern, (data,))
