"""The connected components of a problem: the groups of rows that share no unknown with the others.

Each is a problem of its own, and so gets its own scale in the method and in the check. They are
found by propagating the least index along the nonzero entries, with the hooking and pointer
jumping of Shiloach and Vishkin (1982), which take O(log n) rounds.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxhlcp._base.types import Flag
from jaxhlcp._batch.axis import batch_size, expand
from jaxhlcp._batch.control import Iteration, branch, finish
from jaxhlcp._problem.data import Data

Labels = Int[Array, "#batch n"]
# Several vectors, along the middle axis.
Stack = Float[Array, "#batch vectors n"]


class Components(NamedTuple):
    """A label from 0 to 2n − 1 for each row and for each pair (x, s)."""

    rows: Labels
    columns: Labels
    connected: Flag

    def spread(self, values: Stack, to_columns: bool = False) -> Stack:
        """For each row, or each pair, the largest of the rows' `values` ≥ 0 in its component."""
        values = expand(values, batch_size((values, self)))
        batch, count, n = values.shape

        def largest_of_all() -> Stack:
            return jnp.broadcast_to(values.max(-1, keepdims=True), values.shape)

        def by_label() -> Stack:
            def one(values: Array, sources: Array, targets: Array) -> Array:
                return (
                    jnp.zeros((count, 2 * n), values.dtype).at[:, sources].max(values)[:, targets]
                )

            labels = self.rows, self.columns if to_columns else self.rows
            return jax.vmap(one)(values, *expand(labels, batch))

        return branch(self.connected.all(), largest_of_all, by_label, (values, self))


def find_components(data: Data) -> Components:
    """The components of the nonzero pattern of Q and R. Shared matrices give shared labels."""
    return finish(component_search(data), data=(data.Q, data.R))[0]


def component_search(data: Data) -> Iteration | Components:
    """`find_components`, after a first round that settles most dense problems."""
    n, dtype, explicit = data.b.shape[1], data.b.dtype, data.R.explicit
    own = expand(jnp.arange(n, dtype=jnp.int32)[None], batch_size((data.Q, data.R)))
    if data.law.normwise:
        return Components(0 * own, 0 * own, jnp.ones(len(own), bool))
    Q, R = jax.tree.map(lambda entries: (entries != 0).astype(dtype), (data.Q, data.R))

    def across(product: Any, labels: Labels) -> Labels:
        """The least label among the neighbours, or n if there are none."""
        return jnp.maximum(n - product((n - labels).astype(dtype)).astype(jnp.int32), 0)

    def of_rows(labels: Labels) -> Labels:
        return jnp.minimum(across(Q.row_max, labels), across(R.row_max, labels))

    def propagated(labels: Labels) -> Labels:
        if explicit:
            # Row i holds s_i, so row i and pair i are one node.
            return jnp.minimum(labels, across(Q.line_max, labels))
        back = (across(M.transpose().row_max, of_rows(labels)) for M in (Q, R))
        return jnp.minimum(labels, jnp.minimum(*back))

    def one_round(labels: Labels, _: Flag) -> tuple[Labels, Flag]:
        new = propagated(labels)
        new = jax.vmap(lambda new, old: new.at[old].min(new))(new, labels)
        new = jnp.take_along_axis(new, new, axis=1, mode="promise_in_bounds")
        return new, (new != labels).any(-1) & (new != 0).any(-1)

    def result(columns: Labels) -> Components:
        rows = columns if explicit else jnp.where(of_rows(columns) == n, n + own, of_rows(columns))
        return Components(rows, columns, ((rows == 0) & (columns == 0)).all(-1))

    first = propagated(own)
    return Iteration((first, (first != 0).any(-1)), one_round, result)
