"""The files of the field: OSQP's layout, and FCLIB."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse
from command import refusal, solved
from reference import close, definite, planted_contact

from jaxhlcp._cli import forms


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("half", [False, True])
@pytest.mark.parametrize("kind", [np.array, scipy.sparse.csc_array])
def test_the_layout_with_two_sided_rows(kind, half):
    """The problem of test_mps.py, minimized."""
    P = np.array([[2.0, 1, 0], [1 - half, 2, 0], [0, 0, 0]])
    A = np.array([[1.0, 1, 0], [1, 0, 0], [0, -1, 1], [0, 1, 0], [0, 0, 1]])
    limits = {"l": [[1], [1], [7], [-1], [-1e20]], "u": [[3], [np.inf], [7], [1e30], [1e20]]}
    arrays = {"P": kind(P), "q": np.int8([[-8], [-2], [1]]), "A": kind(A), "r": -10, "n": 3}
    scipy.io.savemat("in.mat", arrays | limits)
    saved = solved("in.mat")
    close(saved["x"], [4, -1, 6])
    close(saved["objective"], -21)
    assert saved["z"].shape == (4,)


def write_fclib(kind, layout, dimension, vectors, **matrices):
    with h5py.File("in.hdf5", "w") as file:
        group = file.create_group(kind)
        group["spacedim"] = [dimension]
        for name, vector in vectors.items():
            group[f"vectors/{name}"] = vector
        for name, matrix in matrices.items():
            stored = scipy.sparse.coo_array(matrix).asformat(layout)
            p, i = stored.coords[::-1] if layout == "coo" else (stored.indptr, stored.indices)
            count = {"coo": stored.nnz, "csc": -1, "csr": -2}[layout]
            parts = {"p": p, "i": i, "x": stored.data, "nz": [count], "nzmax": [stored.nnz]}
            for part, value in (parts | {"m": [len(matrix)], "n": [matrix.shape[1]]}).items():
                group[f"{name}/{part}"] = value


@pytest.mark.parametrize(("layout", "dimension"), [("coo", 3), ("csc", 3), ("csr", 2)])
def test_a_local_problem_of_fclib(rng, layout, dimension):
    (W, q, mu), r, u = planted_contact(rng, (), 4, dimension)
    write_fclib("fclib_local", layout, dimension, {"q": q, "mu": mu}, W=W)
    saved = solved("in.hdf5")
    close(saved["x"], r)
    close(saved["s"], u)


def test_a_global_problem_of_fclib(rng, capsys):
    (_, _, mu), r, u = planted_contact(rng, (), 3)
    order = rng.permutation(24)
    M = scipy.linalg.block_diag(*definite(rng, (3,), 6), np.eye(6))[order][:, order]
    H, v = rng.standard_normal((24, 9)), rng.standard_normal(24)
    vectors = {"f": M @ v - H @ r, "w": u - v @ H, "mu": mu}
    write_fclib("fclib_global", "coo", 3, vectors, M=M, H=H)
    close(solved("in.hdf5")["x"], r, 1e-8)
    for triangle in np.triu, np.tril:
        write_fclib("fclib_global", "csc", 3, vectors, M=triangle(M), H=H)
        close(forms.read(Path("in.hdf5")).arrays["W"].to_dense(), H.T @ np.linalg.solve(M, H))
    write_fclib("fclib_global_rolling", "csc", 5, vectors | {"mu_r": mu}, M=M, H=H)
    assert "rolling friction" in refusal(capsys, "in.hdf5")
    write_fclib("fclib_global", "csc", 3, vectors, M=M, H=H, G=H[:, :1])
    assert "bilateral" in refusal(capsys, "in.hdf5")


def test_other_hdf5_files_are_refused_before_they_are_unpacked(capsys):
    with h5py.File("in.hdf5", "w") as file:
        file["x"] = 1
    assert "neither fclib_local" in refusal(capsys, "in.hdf5")
    write_fclib("fclib_local", "csr", 3, {"mu": [0.5]}, W=np.eye(3))
    assert "damaged" in refusal(capsys, "in.hdf5")
    with h5py.File("in.hdf5", "a") as file:
        file.create_dataset("fclib_local/vectors/q", (2**32,), float, compression="gzip")
    assert "too large" in refusal(capsys, "in.hdf5")


def test_parts_of_an_fclib_file_that_do_not_fit(capsys):
    write_fclib("fclib_local", "coo", 2, {"q": [1, 1], "mu": [0.5]}, W=np.tri(2))
    close(forms.read(Path("in.hdf5")).arrays["W"].to_dense(), np.tri(2))
    assert "triangular W" in capsys.readouterr().err
    with h5py.File("in.hdf5", "a") as file:
        file["fclib_local/W/nz"][0] = 4
    assert "fewer than its 4 entries" in refusal(capsys, "in.hdf5")
    vectors = {"f": [1, 1], "w": [1], "mu": [0.5]}
    write_fclib("fclib_global", "coo", 2, vectors, M=np.eye(2), H=np.eye(2))
    assert "f and w have 2 and 1" in refusal(capsys, "in.hdf5")


def test_constraints_under_other_names_are_pointed_out(capsys):
    np.savez("in.npz", c=[1, 1], Aeq=[[1, 1]], beq=[1])
    assert list(forms.read(Path("in.npz")).arrays) == ["c"]
    assert "ignores Aeq and beq" in capsys.readouterr().err


def test_big_endian_files():
    W, q = np.array([[2, 1], [0, 2]], ">f8"), np.array([-1, 0], ">f4")
    parts = {"W_data": W[W != 0], "W_shape": np.array([2, 2], ">i8")}
    parts |= {"W_indices": np.array([0, 1, 1], ">i4"), "W_indptr": np.array([0, 2, 3], ">i4")}
    np.savez("in.npz", q=q, mu=[0.5], **parts)
    write_fclib("fclib_local", "csr", 2, {"q": q, "mu": [0.5]}, W=W.astype(float))
    with h5py.File("in.hdf5", "a") as file:
        del file["fclib_local/W/x"]
        file["fclib_local/W/x"] = parts["W_data"]
    for name in "in.npz", "in.hdf5":
        close(forms.read(Path(name)).arrays["W"].to_dense(), W.astype(float))


def test_contact_from_named_arrays(rng):
    (W, q, mu), r, _ = planted_contact(rng, (), 4)
    scipy.io.savemat("in.mat", {"W": W, "q": q, "mu": mu}, oned_as="column")
    close(solved("in.mat")["x"], r)
