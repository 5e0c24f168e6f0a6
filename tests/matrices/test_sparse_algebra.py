"""The algebra of `Sparse`, against NumPy's on the dense matrices."""

import operator

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR
from reference import close

from jaxhlcp import Banded, Sparse


def random(rng, shape, batch=(), count=9):
    """A `Sparse` with repeated entries in no order, and its dense form."""
    rows, cols = (np.resize(rng.integers(length, size=count - 2), count) for length in shape)
    data, full = rng.standard_normal((*batch, count)), np.zeros((*batch, *shape))
    np.add.at(full, (..., rows, cols), data)
    return Sparse(data, rows, cols, shape), full


def dense(matrix):
    return matrix.to_dense() if isinstance(matrix, Sparse) else matrix


KINDS = {
    "Sparse": Sparse.from_matrix,
    "Banded": Banded.from_matrix,
    "SciPy array": scipy.sparse.csr_array,
    "SciPy matrix": scipy.sparse.coo_matrix,
    "SciPy diagonals": scipy.sparse.dia_array,
    "SciPy lists": scipy.sparse.lil_array,
    "BCOO": BCOO.fromdense,
    "BCSR": BCSR.fromdense,
    "NumPy": np.asarray,
    "JAX": jnp.asarray,
    "list": np.ndarray.tolist,
}


@pytest.mark.parametrize("kind", KINDS)
def test_any_matrix_on_either_side(kind, rng):
    (A, a), b = random(rng, (4, 4), (2,)), np.triu(rng.standard_normal((4, 4)), -1)
    B = KINDS[kind](b)
    for operation in operator.matmul, operator.add, operator.sub:
        found = operation(A, B)
        assert isinstance(found, Sparse) == (kind not in ("NumPy", "JAX", "list"))
        close(dense(found), operation(a, b[None]))
        # JAX's sparse matrices do not leave an operation to the right operand.
        if kind not in ("BCOO", "BCSR"):
            close(dense(operation(B, A)), operation(b[None], a))
    close(Sparse.kron(B, A).to_dense(), np.kron(b[None], a))
    close(Sparse.block([[B, A]]).to_dense(), np.concatenate([[b, b], a], axis=2))


def test_vectors_scalars_and_batches(rng):
    (A, a), (B, b) = random(rng, (3, 4), (2, 1)), random(rng, (4, 5), (3,))
    x, y, X, c = (rng.standard_normal(shape) for shape in (4, 3, (3, 4, 2), (3, 1, 1)))
    pairs = [(A @ x, a @ x), (y @ A, y @ a), (A @ X, a @ X), (A @ B, a @ b), (A.T, a.mT)]
    pairs += [(-A, -a), (2 * A, 2 * a), (A / 4, a / 4), (c * A, c * a), (sum([A, A]), 2 * a)]
    pairs += [(np.float64(3) * A, 3 * a), (jnp.array(3) * A, 3 * a), (A * np.int64(3), 3 * a)]
    pairs += [(A @ scipy.sparse.coo_array(x), a @ x), (scipy.sparse.coo_array(y) @ A, y @ a)]
    for found, expected in pairs:
        assert found.shape == expected.shape
        close(dense(found), expected)


def test_traced_values_and_their_gradients(rng):
    (A, a), D = random(rng, (3, 3)), rng.standard_normal((5, 3, 3))
    shift, x = scipy.sparse.eye_array(2, k=-1), rng.standard_normal(9)

    def sparse(A, D, c):
        K = Sparse.block([[Sparse.kron(shift, D) - Sparse.kron(np.eye(2), A), None], [None, c * A]])
        return x @ (K.T @ K + K) @ x

    def full(A, D, c):
        K = jnp.kron(shift.toarray(), D) - jnp.kron(np.eye(2), A)
        K = jax.scipy.linalg.block_diag(K, c * A)
        return x @ (K.T @ K + K) @ x

    (value, slopes), (expected, of_full) = (
        jax.jit(jax.vmap(jax.value_and_grad(f, (0, 1, 2)), (None, 0, None)))(M, D, 0.5)
        for f, M in ((sparse, A), (full, a))
    )
    close(value, expected)
    close(slopes[0].data, of_full[0][:, A.rows, A.cols])
    close(slopes[1], of_full[1])
    close(slopes[2], of_full[2])


def test_patterns_depend_on_no_value_and_do_not_grow(rng):
    (A, _), (B, _) = random(rng, (4, 4)), random(rng, (4, 4))
    assert jax.tree.structure(A - 0.1 * A) == jax.tree.structure(A)
    assert jax.tree.structure(A + B + A + B) == jax.tree.structure(A + B)
    assert len(Sparse.kron(np.eye(3), A).rows) == 9 * len(A.rows)


def test_empty_matrices(rng):
    (A, a), zero = random(rng, (3, 3)), Sparse([], [], [], (3, 3))
    for found in (
        A @ zero,
        zero @ A,
        zero - zero.T,
        zero @ a,
        np.zeros((3, 0)) @ Sparse([], [], [], (0, 3)),
    ):
        assert found.shape == (3, 3)
        close(dense(found), 0)
    close((A + zero).to_dense(), a)
    close(Sparse.block([[A, np.zeros((3, 0))], [np.zeros((0, 3)), None]]).to_dense(), a)
    assert Sparse.kron(np.zeros((0, 2)), A).shape == (0, 6)


def test_types(rng):
    A = random(rng, (3, 3))[0]
    narrow = A.with_data(A.data.astype(np.float32))
    marks = Sparse.from_matrix(np.eye(3, dtype=bool))
    for each in 2 * narrow, narrow / 0.5, narrow.T @ narrow - marks, Sparse.kron(marks, narrow):
        assert each.data.dtype == np.float32
    assert (narrow + A).data.dtype == np.float64
    close((marks + marks).to_dense(), 2 * np.eye(3))
    close(marks.to_dense(), np.eye(3))
    assert (marks + np.eye(3, dtype=np.float32)).dtype == np.float32
    close(Sparse(np.int8([100, 100]), [0, 0], [0, 0], (1, 1)).to_dense(), 200)
    close(marks @ np.ones(3, np.longdouble), 1)


EYE = Sparse.from_matrix(np.eye(2))
MISTAKES = {
    r"multiply the shapes \(2, 2\) and \(3, 2\)": lambda: EYE @ np.ones((3, 2)),
    r"multiply the shapes \(3,\) and \(2, 2\)": lambda: np.ones(3) @ EYE,
    r"multiply the shapes \(2, 2\) and \(\)": lambda: EYE @ 2,
    "numpy.transpose cannot take a Sparse": lambda: np.transpose(EYE),
    "numpy.dot cannot take a Sparse": lambda: np.dot(np.ones(2), EYE),
    "add or subtract": lambda: EYE + 1,
    "The matrix product is @": lambda: EYE * EYE,
    "scaled by a scalar": lambda: np.ones(2) * EYE,
    "A factor must be an array of real": lambda: 1j * EYE,
    "do not broadcast": lambda: np.ones((3, 1, 1)) * EYE + np.ones((4, 1, 1)) * EYE,
    "right must be a matrix": lambda: Sparse.kron(EYE, np.ones(2)),
    "list of rows": lambda: Sparse.block([EYE, EYE]),
    "rows of one length": lambda: Sparse.block([[EYE], [EYE, EYE]]),
    "column 1 holds only None": lambda: Sparse.block([[EYE, None]]),
    r"row 0 differ in height: \[2, 3\]": lambda: Sparse.block([[EYE, np.eye(3)]]),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes(message):
    with pytest.raises((TypeError, ValueError), match=message):
        MISTAKES[message]()
