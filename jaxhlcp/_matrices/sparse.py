"""The public type for sparse matrices, and its algebra."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.core import Tracer
from jaxtyping import Array, Shaped

from jaxhlcp._base.arguments import is_sparse, real_array, refuse_masked, whole_number
from jaxhlcp._matrices.pattern import Indices, Pattern
from jaxhlcp._matrices.sparse_matrix import SparseMatrix
from jaxhlcp._matrices.structured import Structured
from jaxhlcp._matrices.triplets import Triplets, gather, sum_by


@jax.tree_util.register_pytree_node_class
class Sparse(Structured):
    """A sparse matrix, or a batch of them with one pattern, to stand for any matrix argument.

    Repeated entries add up, as in assembly. It is a pytree whose one leaf is `data`, and its
    gradient is a `Sparse` with the same pattern.

    `A @ B`, `A + B`, `A - B`, `-A`, `c * A`, `A / c` and `A.T` mean what they do for `to_dense()`,
    batch axes included. The other operand may be any matrix that a solver takes. With a dense one,
    `@`, `+` and `-` give a dense array. A BCOO works only on the right, since its own operators
    refuse a `Sparse`. Values may be traced, and never change a pattern.

    Examples:
        >>> Sparse([1, 2, 3], rows=[0, 1, 1], cols=[0, 1, 1], shape=(2, 2)).to_dense().tolist()
        [[1.0, 0.0], [0.0, 5.0]]
        >>> shift = Sparse([1, 1], rows=[1, 2], cols=[0, 1], shape=(3, 3))
        >>> ((shift - 2 * shift.T) @ [1, 2, 3]).tolist()
        [-4.0, -5.0, 2.0]

    Args:
        data: The values, with shape (..., entries).
        rows, cols: Their places. They must be known at trace time.
        shape: The numbers of rows and columns.
    """

    data: Shaped[Array, "*batch entries"]
    _pattern: Pattern

    # With this, NumPy leaves `array @ sparse` and the like to the methods below.
    __array_ufunc__ = None

    def __init__(self, data: Any, rows: Any, cols: Any, shape: tuple[int, int]) -> None:
        self._pattern = _checked_pattern(rows, cols, shape)
        self.data = self.with_data(data).data

    @classmethod
    def from_matrix(cls, matrix: Any) -> "Sparse":
        """Take a SciPy sparse matrix in any format, a BCOO, a `Banded`, or dense ones (..., m, n).

        Of dense ones, the pattern holds what is not zero in any of them.
        """
        sparse = as_sparse("matrix", matrix)
        return sparse if sparse is matrix else sparse.with_data(sparse.data)

    @classmethod
    def kron(cls, left: Any, right: Any) -> "Sparse":
        """The Kronecker product, whose block (i, j) is left[i, j]·right.

        Each part may be sparse or dense, and traced. A dense part counts as full, so give an
        identity as a sparse matrix. Batch axes broadcast.

        Examples:
            >>> Sparse.kron(Sparse.from_matrix([[1, 0], [0, 2]]), [[3, 4]]).to_dense().tolist()
            [[3.0, 4.0, 0.0, 0.0], [0.0, 0.0, 6.0, 8.0]]
        """
        left, right = _part("left", left), _part("right", right)
        (m, n), (p, q) = left.shape[-2:], right.shape[-2:]
        a, b = _alike(left.data, right.data)
        data = (a[..., :, None] * b[..., None, :]).reshape(*a.shape[:-1], a.shape[-1] * b.shape[-1])
        rows = left.rows[:, None].astype(np.int64) * p + right.rows
        cols = left.cols[:, None].astype(np.int64) * q + right.cols
        return cls(data, rows.ravel(), cols.ravel(), (m * p, n * q))

    @classmethod
    def block(cls, blocks: Sequence[Sequence[Any]]) -> "Sparse":
        """The matrix with these rows of blocks. `None` is a block of zeros.

        Each block may be sparse or dense, and traced. A dense one counts as full. Batch axes
        broadcast.

        Examples:
            >>> Sparse.block([[[[1, 2]], None], [None, [[3]]]]).to_dense().tolist()
            [[1.0, 2.0, 0.0], [0.0, 0.0, 3.0]]
        """
        if not isinstance(blocks, list | tuple) or not all(
            isinstance(row, list | tuple) for row in blocks
        ):
            raise TypeError("blocks must be a list of rows, and each row a list: [[A, B], [C, D]].")
        lengths = [len(row) for row in blocks]
        if len(set(lengths)) != 1 or not lengths[0]:
            raise ValueError(f"blocks must have rows of one length, at least 1, not {lengths}.")
        parts = {
            (i, j): _part(f"blocks[{i}][{j}]", each)
            for i, row in enumerate(blocks)
            for j, each in enumerate(row)
            if each is not None
        }
        tops, lefts = _offsets(parts, 0, len(blocks)), _offsets(parts, 1, lengths[0])
        data = jnp.concatenate(_alike(*(each.data for each in parts.values())), axis=-1)
        rows = np.concatenate([tops[i] + each.rows for (i, _), each in parts.items()])
        cols = np.concatenate([lefts[j] + each.cols for (_, j), each in parts.items()])
        return cls(data, rows, cols, (tops[-1], lefts[-1]))

    def with_data(self, data: Any) -> "Sparse":
        """The same pattern with other values, which may be traced and may have batch axes."""
        data, count = jnp.asarray(real_array("data", data)), len(self.rows)
        if data.shape[-1:] != (count,):
            raise ValueError(f"data must have shape (..., {count}), like rows, not {data.shape}.")
        return self.tree_unflatten(self._pattern, (data,))

    @property
    def rows(self) -> Indices:
        """The row of each entry."""
        return self._pattern.rows

    @property
    def cols(self) -> Indices:
        """The column of each entry."""
        return self._pattern.cols

    @property
    def shape(self) -> tuple[int, ...]:
        """(..., m, n), the shape of the matrices that this stands for."""
        return (*self.data.shape[:-1], *self._pattern.shape)

    def to_dense(self) -> Shaped[Array, "*batch m n"]:
        """The matrices with all their zeros."""
        (data,) = _alike(self.data)
        return jnp.zeros(self.shape, data.dtype).at[..., self.rows, self.cols].add(data)

    @property
    def T(self) -> "Sparse":
        """The transpose of each matrix. Batch axes stay in front."""
        return self.tree_unflatten(self._pattern.transposed(), (self.data,))

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        # NumPy would take a `Sparse` for a scalar, and `np.transpose` would leave it as it is.
        if function is np.shape:
            return self.shape
        raise TypeError(
            f"numpy.{function.__name__} cannot take a Sparse. Use @, .T, Sparse.kron or "
            "Sparse.block, or else to_dense()."
        )

    def __matmul__(self, other: Any) -> Any:
        other = _operand("An operand of @", other)
        _check_product(self.shape, other.shape)
        if isinstance(other, Sparse):
            first, second = self._pattern.meetings(other._pattern)
            a, b = _alike(self.data, other.data)
            shape = self.shape[-2], other.shape[-1]
            terms = gather(a, first) * gather(b, second)
            return Sparse(terms, self.rows[first], other.cols[second], shape)._merged()
        if other.ndim == 1:
            return (self @ other[:, None])[..., 0]
        a, columns = _alike(self.data[..., None, :], other.mT, own_axes=2)
        return sum_by(a * gather(columns, self.cols), self.rows, self.shape[-2]).mT

    def __rmatmul__(self, other: Any) -> Any:
        other = _operand("An operand of @", other)
        if isinstance(other, Sparse):
            return other @ self
        _check_product(other.shape, self.shape)
        return self.T @ other if other.ndim == 1 else (self.T @ other.mT).mT

    def __add__(self, other: Any) -> Any:
        return self._plus(1, other)

    __radd__ = __add__

    def __sub__(self, other: Any) -> Any:
        return self._plus(-1, other)

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def __neg__(self) -> "Sparse":
        return self * -1

    def __mul__(self, factor: Any) -> "Sparse":
        return self.with_data(jnp.multiply(*_alike(self.data, _scalars(factor))))

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> "Sparse":
        return self.with_data(jnp.divide(*_alike(self.data, _scalars(divisor))))

    def _plus(self, sign: int, other: Any) -> Any:
        # `sum` starts from this.
        if isinstance(other, int | float) and other == 0:
            return self
        other = _operand("An operand of + or -", other)
        if other.shape[-2:] != self.shape[-2:]:
            raise ValueError(f"Cannot add or subtract the shapes {self.shape} and {other.shape}.")
        if not isinstance(other, Sparse):
            a, b = _alike(self.data[..., None, :], other, own_axes=2)
            return self.with_data(a[..., 0, :]).to_dense() + sign * b
        a, b = _alike(self.data, other.data)
        if self._pattern == other._pattern:
            return self.with_data(a + sign * b)
        data = jnp.concatenate([a, sign * b], axis=-1)
        rows, cols = np.r_[self.rows, other.rows], np.r_[self.cols, other.cols]
        return Sparse(data, rows, cols, self._pattern.shape)._merged()

    def _merged(self) -> "Sparse":
        """The same matrix with each place once."""
        pattern, slots = self._pattern.merged()
        return self.tree_unflatten(pattern, (sum_by(self.data, slots, len(pattern.rows)),))

    def _triplets(self) -> Triplets:
        return Triplets(self.data, self.rows, self.cols)

    def _matrix(self) -> SparseMatrix:
        return SparseMatrix.of([self._triplets()], self._pattern.shape)

    def __repr__(self) -> str:
        return f"Sparse({self.data!r}, {self.rows!r}, {self.cols!r}, {self._pattern.shape})"

    def __reduce__(self) -> tuple[Any, ...]:
        return Sparse, (self.data, self.rows, self.cols, self._pattern.shape)

    def tree_flatten(self) -> tuple[tuple[Array], Pattern]:
        return (self.data,), self._pattern

    @classmethod
    def tree_unflatten(cls, pattern: Pattern, leaves: tuple[Any]) -> "Sparse":
        # JAX also rebuilds pytrees around things that are not arrays, so nothing is checked.
        sparse = object.__new__(cls)
        (sparse.data,), sparse._pattern = leaves, pattern
        return sparse


def as_sparse(name: str, matrix: Any) -> Sparse:
    """`Sparse.from_matrix`, with errors that name the argument. Values may stay on the host."""
    if isinstance(matrix, Sparse):
        return matrix
    try:
        if scipy.sparse.issparse(matrix):
            return _from_scipy(matrix)
        return Sparse(*_arguments(matrix))
    except (TypeError, ValueError) as error:
        raise type(error)(f"In {name}: {error}") from None


def _operand(name: str, value: Any) -> Any:
    """A `Sparse`, or a dense array."""
    if scipy.sparse.issparse(value) and value.ndim == 1:
        value = value.toarray()
    if isinstance(value, Structured) or is_sparse(value):
        return as_sparse(name, value)
    return jnp.asarray(real_array(name, value))


def _part(name: str, value: Any) -> Sparse:
    """A part of a larger matrix. A dense one keeps its zeros, since its values may be traced."""
    matrix = _operand(name, value)
    if isinstance(matrix, Sparse):
        return matrix
    if matrix.ndim < 2:
        raise ValueError(f"{name} must be a matrix, with shape (..., m, n), not {matrix.shape}.")
    *batch, m, n = matrix.shape
    rows, cols = np.indices((m, n)).reshape(2, m * n)
    return Sparse(matrix.reshape(*batch, m * n), rows, cols, (m, n))


def _scalars(value: Any) -> Array:
    """A factor for each matrix, with an axis that stands for its entries."""
    # A Python number, like NumPy's float64 that is one, leaves the type of the matrix as it is.
    is_number = isinstance(value, int | float)
    factor = jnp.asarray(float(value)) if is_number else _operand("A factor", value)
    shape = factor.shape
    if isinstance(factor, Sparse) or any(length != 1 for length in shape[-2:]):
        raise ValueError(
            "A Sparse can be scaled by a scalar, or by a batch of them with shape (..., 1, 1), not "
            f"by shape {shape}. The matrix product is @."
        )
    return factor.reshape(*shape[:-2], 1)


def _alike(*arrays: Array, own_axes: int = 1) -> list[Array]:
    """Give arrays one float type, and broadcast their batch axes, which precede the `own_axes`."""
    shapes = [each.shape[:-own_axes] for each in arrays]
    try:
        batch = np.broadcast_shapes(*shapes)
    except ValueError:
        raise ValueError(f"The batch axes do not broadcast: {shapes}.") from None
    with jax.numpy_dtype_promotion("standard"):
        dtype = jnp.result_type(*arrays, 1.0)
    return [jnp.broadcast_to(v.astype(dtype), (*batch, *v.shape[-own_axes:])) for v in arrays]


def _check_product(left: tuple[int, ...], right: tuple[int, ...]) -> None:
    if not left or not right or left[-1] != right[-2:][0]:
        raise ValueError(
            f"Cannot multiply the shapes {left} and {right} with @. A batch of vectors needs the "
            "shape (..., n, 1) on the right, or (..., 1, m) on the left."
        )


def _offsets(parts: dict[tuple[int, int], Sparse], axis: int, count: int) -> Indices:
    """Where each of the `count` block rows or block columns begins, and where the last ends."""
    sizes: list[set[int]] = [set() for _ in range(count)]
    for place, each in parts.items():
        sizes[place[axis]].add(each.shape[axis - 2])
    line, measure = (("row", "height"), ("column", "width"))[axis]
    for k, found in enumerate(sizes):
        if not found:
            raise ValueError(f"Block {line} {k} holds only None, so its {measure} is not known.")
        if len(found) > 1:
            raise ValueError(f"The blocks of {line} {k} differ in {measure}: {sorted(found)}.")
    return np.cumsum([0, *(found.pop() for found in sizes)])


def _from_scipy(matrix: Any) -> Sparse:
    """SciPy's own conversion, and a transfer of the values, take longer than a small solve."""
    if matrix.format in ("csr", "csc") and matrix.ndim == 2:
        count = matrix.indptr[-1]
        lines = np.repeat(np.arange(len(matrix.indptr) - 1), np.diff(matrix.indptr))
        rows, cols = (lines, matrix.indices[:count])[:: 1 if matrix.format == "csr" else -1]
    else:
        matrix = matrix.tocoo()
        matrix = matrix.reshape(1, -1) if matrix.ndim == 1 else matrix
        rows, cols = matrix.row, matrix.col
    pattern = _checked_pattern(rows, cols, matrix.shape)
    # The copy keeps a solve that is still running from later changes to the matrix.
    return Sparse.tree_unflatten(pattern, (real_array("data", matrix.data[: len(rows)].copy()),))


def _checked_pattern(rows: Any, cols: Any, shape: Any) -> Pattern:
    if not isinstance(shape, tuple | list) or len(shape) != 2:
        raise ValueError(f"shape must be a pair (rows, columns), not {shape!r}.")
    height, width = (whole_number("shape", each, least=0) for each in shape)
    rows, cols = _indices("rows", rows, height), _indices("cols", cols, width)
    if len(rows) != len(cols):
        raise ValueError(f"rows has {len(rows)} entries, but cols has {len(cols)}.")
    return Pattern(rows, cols, (height, width))


def _arguments(matrix: Any) -> tuple[Any, Any, Any, Any]:
    """Those of `Sparse` that give this matrix."""
    if isinstance(matrix, Structured):
        batch = matrix.shape[:-2]
        flat = jax.tree.map(lambda v: v.reshape(math.prod(batch), *v.shape[len(batch) :]), matrix)
        values, rows, cols = flat._triplets()
        return values.reshape(*batch, len(rows)), rows, cols, matrix.shape[-2:]
    if is_sparse(matrix):
        matrix = matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix
        index = _concrete("indices", matrix.indices)
        if matrix.n_sparse != 2 or matrix.n_dense or math.prod(index.shape[:-2]) != 1:
            raise ValueError("a BCOO must have two sparse axes, and one pattern for its batch.")
        index = index.reshape(index.shape[-2:])
        # A BCOO pads its entries with this index.
        kept = np.flatnonzero((index != np.array(matrix.shape[-2:])).any(1))
        return matrix.data[..., kept], *index[kept].T, matrix.shape[-2:]
    matrix = _concrete("the pattern", real_array("matrix", matrix))
    if matrix.ndim < 2:
        raise ValueError(f"a matrix must have shape (..., m, n), not {matrix.shape}.")
    rows, cols = (matrix != 0).any(tuple(range(matrix.ndim - 2))).nonzero()
    return matrix[..., rows, cols], rows, cols, matrix.shape[-2:]


def _concrete(name: str, value: Any) -> np.ndarray[Any, Any]:
    if any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(value)):
        raise TypeError(
            f"{name} must be known at trace time. Build the Sparse outside jit, and pass it in or "
            "give it new values by with_data."
        )
    return np.asarray(value)


def _indices(name: str, value: Any, length: int) -> Indices:
    refuse_masked(name, value)
    index = _concrete(name, value)
    if index.ndim != 1 or (index.size and index.dtype.kind not in "iu"):
        raise ValueError(f"{name} must be a vector of integers, not {index.dtype} {index.shape}.")
    if index.size and not 0 <= index.min() <= index.max() < min(length, 2**31):
        found = f"{index.min()} to {index.max()}"
        raise ValueError(f"{name} must lie in 0 to {length - 1}, but runs from {found}.")
    return index
