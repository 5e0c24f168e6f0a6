"""The files of the field: MPS and QPS, OSQP's layout, and FCLIB."""

import gzip
import re
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse
from reference import close, definite, planted_contact

from jaxhlcp._cli import files, forms
from jaxhlcp._cli.main import main

# Maximize 10 + 8a + 2b − c − a² − ab − b², with 1 ≤ a + b ≤ 3, a ≥ 1, c − b = 7 and b ≥ −1.
# On a + b = 3 that is −3 + 10a − a², so a = 4 at b's bound, and the objective is 21.
QPS = """\
NAME          sample
* A comment
OBJSENSE
    MAX
ROWS
 N  gain
 G  total
 G  least
 E  link
 N  unused
COLUMNS
    a         gain               8.0   total              1.0
    a         least              1.0   unused             5.0
    b         gain               2.0   total              1.0
    b         link              -1.0
    c         gain              -1.0   link               1.0
RHS
    rhs       gain             -10.0   total              1.0
    rhs       least              1.0   link               7.0
    rhs       unused             9.0
RANGES
    rng       total              2.0
BOUNDS
 LO bnd       b                 -1.0
 FR bnd       c
QUADOBJ
    a         a                 -2.0
    a         b                 -1.0
    b         b                 -2.0
ENDATA
"""


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def solved(name):
    assert main([name, "--out", "out.npz"]) == 0
    return np.load("out.npz")


def refusal(capsys, name):
    assert main([name]) == 2
    return capsys.readouterr().err


def summary(name, content):
    Path(name).write_bytes(content)
    batch = forms.read(Path(name))
    dense = {k: v.to_dense() if hasattr(v, "to_dense") else v for k, v in batch.arrays.items()}
    return batch.sense, batch.constant, {k: v.tolist() for k, v in dense.items()}


def test_a_qps_file_and_its_lp(capsys):
    Path("in.qps").write_text(QPS)
    saved = solved("in.qps")
    close(saved["x"], [4, -1, 6])
    close(saved["objective"], 21)
    assert "objective: 21\n" in capsys.readouterr().out
    Path("in.mps").write_text(QPS[: QPS.index("QUADOBJ")].replace("MAX", "MIN") + "ENDATA")
    close(solved("in.mps")["objective"], 10 + 8 - 7)


VARIANTS = {
    "lower.mps": QPS.lower().encode(),
    "UPPER.QPS": QPS.upper().encode(),
    "windows.mps": QPS.replace("\n", "\r\n").encode("utf-8-sig"),
    "wide.mps": QPS.encode("utf-16"),
    "mac.mps": QPS.replace("\n", "\r").encode(),
    "tabs.mps": re.sub(" +", "\t", QPS).encode(),
    "free.mps": re.sub(" +", " ", QPS).replace("\n MAX", " MAXIMIZE").encode(),
    "fixed.mps": QPS.replace("total", "to al").replace("    a    ", "    a a  ").encode(),
    "accents.mps": QPS.replace("total", "tötal").encode(),
    "packed.MPS.GZ": gzip.compress(QPS.encode()),
    "no_suffix": gzip.compress(QPS.encode()),
    "both_halves.qps": QPS.replace("QUADOBJ", "QMATRIX\n b a -1").encode(),
    "indented.mps": QPS.replace("\n", "\n ").encode(),
    "unnamed_sets.mps": re.sub("rhs|rng|bnd", "   ", QPS).encode(),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_other_ways_to_write_it(name):
    assert summary(name, VARIANTS[name]) == summary("plain.qps", QPS.encode())


@pytest.mark.parametrize(
    ("cause", "old", "new"),
    [
        ("integer", "    c  ", f"    m         'marker'{'':17}'intorg'\n    c  "),
        ("integer", " FR bnd", " bv bnd"),
        ("semi-continuous", " LO bnd", " SC bnd"),
        ("line 4: OBJSENSE must be", "MAX", "most"),
        ("line 3: expected", "OBJSENSE", "OBJSENS"),
        ("cut short", "ENDATA", ""),
        ('"lost"', "a         least", "a         lost "),
        ("duplicate", "a         least", "a         total"),
        ("2,0", "total              2.0", "total              2,0"),
        ("beyond an LP or a QP", "QUADOBJ", "QCMATRIX total"),
        ("OBJNAME unused", "ROWS", "OBJNAME unused\nROWS"),
    ],
)
@pytest.mark.parametrize("name", ["link", "l nk"])
def test_what_cannot_be_solved_as_written_is_refused(capsys, cause, old, new, name):
    """A name with a space needs the fixed columns."""
    Path("in.qps").write_text(QPS.replace(old, new).replace("link", name))
    assert cause in refusal(capsys, "in.qps")


def test_the_size_limit_holds_after_decompression(capsys, monkeypatch):
    monkeypatch.setattr(files, "MOST_NUMBERS", 10**5)
    packed = gzip.compress(QPS.replace("* A comment\n", "*\n" * 10**5).encode())
    Path("in.mps.gz").write_bytes(packed)
    assert len(packed) < 1000
    assert "too large" in refusal(capsys, "in.mps.gz")
    Path("in.mps.gz").write_bytes(packed[:200])
    assert "damaged" in refusal(capsys, "in.mps.gz")


@pytest.mark.parametrize("half", [False, True])
@pytest.mark.parametrize("kind", [np.array, scipy.sparse.csc_array])
def test_the_layout_with_two_sided_rows(kind, half):
    """The same problem, minimized."""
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


def test_contact_from_named_arrays(rng):
    (W, q, mu), r, _ = planted_contact(rng, (), 4)
    scipy.io.savemat("in.mat", {"W": W, "q": q, "mu": mu}, oned_as="column")
    close(solved("in.mat")["x"], r)
