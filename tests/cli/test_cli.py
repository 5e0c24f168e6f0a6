"""The command line, on files as NumPy, MATLAB and Octave save them."""

import contextlib
import io
import struct
import subprocess
import sys
import zipfile

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from reference import close, planted_hlcp

from jaxhlcp import Status
from jaxhlcp._cli import forms
from jaxhlcp._cli.main import main

M, q = np.array([[2, 1], [1, 2]]), np.array([-1, 1])


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def assert_refused(capsys, cause, *arguments):
    assert main(arguments) == 2
    out, error = capsys.readouterr()
    assert not out
    assert error.count("\n") == 1
    assert cause in error


def test_the_demo():
    text = subprocess.check_output([sys.executable, "-m", "jaxhlcp"], text=True)
    assert "4096 SOLVED" in text
    for label in "device", "path", "steps", "residual", "compile", "solve", "gradient":
        assert f"{label}:" in text


def test_a_batch_in_chunks_with_a_failure(rng, capsys, monkeypatch):
    (Q, R, b), x, _ = planted_hlcp(rng, (2, 5), 3)
    b[1, 2, 0] = np.nan
    np.savez_compressed("in.npz", Q=Q, R=R, b=b, notes=np.array([{}]))
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert main(["in.npz", "--out", "out.npz", "--chunk-size", "4", "--no-native"]) == 1
    out, error = capsys.readouterr()
    assert "9 SOLVED, 1 INVALID_INPUT" in out
    assert "index 1, 2" in out
    assert "JAX loop" in out
    assert "8/10" in error
    saved = np.load("out.npz")
    assert saved["status"][1, 2] == Status.INVALID_INPUT
    close(saved["x"][saved["success"]], x[saved["success"]])


def test_a_qp_as_matlab_saves_it():
    arrays = {"P": scipy.sparse.eye_array(2), "q": [[-1], [-1]], "G": np.int8([[1, 1]]), "h": 1}
    arrays |= {"A": [], "b": [], "lb": [[0, 0]], "ub": np.zeros((0, 0)), "name": "test"}
    scipy.io.savemat("in.mat", arrays, do_compression=True)
    assert main(["in.mat", "--out", "out.npz"]) == 0
    saved = np.load("out.npz")
    close(saved["x"], [0.5, 0.5])
    close(saved["objective"], -0.75)


def test_forms_are_told_by_their_names(tmp_path):
    scipy.io.savemat("lp.mat", {"c": [[1], [2]], "lb": 0}, format="4")
    batch = forms.read(tmp_path / "lp.mat")
    assert (batch.form.name, batch.arrays["c"].shape) == ("LP", (2,))
    np.savez("lcp.npz", M=M, q=q[:, None], z_ref=q)
    batch = forms.read(tmp_path / "lcp.npz")
    assert (batch.form.name, batch.arrays["q"].shape) == ("LCP", (2,))


def test_a_large_sparse_matrix_is_banded(capsys):
    sparse = scipy.sparse.diags_array([-1.0, 3, -1], offsets=[-1, 0, 1], shape=(60_000, 60_000))
    x = np.arange(60_000) % 3 / 2
    scipy.io.savemat("in.mat", {"M": sparse, "q": (x == 0) - sparse @ x})
    assert main(["in.mat", "--out", "out.npz"]) == 0
    assert "banded" in capsys.readouterr().out
    close(np.load("out.npz")["x"], x)


@pytest.mark.parametrize(
    ("cause", "arrays"),
    [
        ("missing q", {"M": M}),
        ("holds no problem", {"x": q}),
        ("ambiguous", {"M": M, "P": M, "q": q}),
        ("q must have shape", {"M": M, "q": np.ones(3)}),
        ("real numbers", {"M": M * 1j, "q": q}),
        ("pickled", {"M": M, "q": np.array([None, 1])}),
        ("without h", {"c": q, "G": M}),
        ("batch axes come first", {"M": np.ones((2, 2, 5)), "q": q}),
    ],
)
def test_bad_arrays(capsys, cause, arrays):
    np.savez("in.npz", **arrays)
    assert_refused(capsys, cause, "in.npz")


@pytest.mark.parametrize(
    ("cause", "content"),
    [
        ("save('-v7'", b"MATLAB 7.3 MAT-file".ljust(600)),
        ("Octave's text", b"# Created by Octave 9"),
        ("empty", b""),
        ("damaged", b"PK\3\4 and no more"),
        ("damaged", b"MATLAB 5.0 MAT-file"),
    ],
)
def test_bad_files(capsys, tmp_path, cause, content):
    (tmp_path / "file").write_bytes(content)
    assert_refused(capsys, cause, "file")


def test_a_npz_with_any_one_byte_damaged_is_read_right_or_refused(tmp_path):
    path = tmp_path / "in.npz"
    np.savez(path, M=M, q=q)
    whole = path.read_bytes()
    for place in range(len(whole)):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 19]) + whole[place + 1 :])
        with contextlib.suppress(forms.InputError):
            close(forms.read(path).arrays["M"], M)


@pytest.mark.parametrize("code", [0, 19, 255])
def test_a_mat_file_that_crashes_its_parser(capsys, tmp_path, code):
    scipy.io.savemat("in.mat", {"M": M * 1.0, "q": q})
    content = bytearray((tmp_path / "in.mat").read_bytes())
    # This is the type code of M's values.
    content[176] = code
    (tmp_path / "in.mat").write_bytes(content)
    assert_refused(capsys, "damaged", "in.mat")


def test_a_huge_problem_is_refused_from_its_header(capsys):
    header = io.BytesIO()
    description = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    np.lib.format.write_array_header_1_0(header, description)
    np.savez("in.npz", q=q)
    with zipfile.ZipFile("in.npz", "a") as archive:
        archive.writestr("M.npy", header.getvalue())
    assert_refused(capsys, "too large", "in.npz")


def test_bad_arguments(capsys):
    np.savez("in.npz", M=M, q=q)
    assert_refused(capsys, "Cannot read", "absent.npz")
    assert_refused(capsys, "--help", "in.npz", "--fast")
    assert_refused(capsys, "tol must be", "in.npz", "--tol", "-1")
    assert_refused(capsys, "does not exist", "in.npz", "--out", "absent/out.npz")
    assert_refused(capsys, "overwrite", "in.npz", "--out", "in.npz")


def test_out_replaces_only_npz_files_and_keeps_their_permissions(capsys, tmp_path):
    np.savez("in.npz", M=M, q=np.zeros((0, 2)))
    (tmp_path / "notes.npz").write_text("old")
    with zipfile.ZipFile("sheet.xlsx", "w") as sheet:
        sheet.writestr("workbook.xml", "old")
    for name in "notes.npz", "sheet.xlsx":
        assert_refused(capsys, "is no .npz file", "in.npz", "--out", name)
        assert b"old" in (tmp_path / name).read_bytes()
    # The first run replaces an empty file, as mktemp leaves it, and the second its own result.
    (tmp_path / "out").touch()
    for mode in 0o600, 0o664:
        (tmp_path / "out").chmod(mode)
        assert main(["in.npz", "--out", "out"]) == 0
        assert (tmp_path / "out").stat().st_mode & 0o777 == mode
        assert np.load("out")["x"].shape == (0, 2)


def test_an_out_that_cannot_be_written_is_refused_before_the_solve(capsys, tmp_path):
    np.savez("in.npz", M=M, q=np.zeros((0, 2)))
    (tmp_path / "loop").symlink_to("loop")
    (tmp_path / "dangling").symlink_to("absent/out.npz")
    for name in "loop", "dangling", 300 * "a":
        assert_refused(capsys, "Cannot write", "in.npz", "--out", name)
    assert main(["in.npz", "--out", 250 * "a"]) == 0
    assert len(list(tmp_path.iterdir())) == 4


def test_a_failed_write_leaves_the_old_file(capsys, tmp_path, monkeypatch):
    def full_disk(file, **arrays):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    np.savez("in.npz", M=M, q=np.zeros((0, 2)))
    np.savez("out.npz", old=1)
    monkeypatch.setattr(np, "savez", full_disk)
    assert main(["in.npz", "--out", "out.npz"]) == 2
    assert "No space" in capsys.readouterr().err
    assert np.load("out.npz")["old"] == 1
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.npz", "out.npz"]


@pytest.mark.parametrize(
    "rows", [{"A": np.zeros((0, 2)), "b": []}, {"G": [], "h": np.zeros((3, 0))}]
)
def test_constraints_without_rows(rows):
    np.savez("in.npz", P=np.eye(2), q=q, **rows)
    assert main(["in.npz", "--out", "out.npz"]) == 0
    close(np.load("out.npz")["x"], -q)


def test_a_triangular_P_is_pointed_out(capsys):
    np.savez("in.npz", P=np.triu(M), q=q)
    assert main(["in.npz"]) == 0
    assert "P is triangular" in capsys.readouterr().err


def test_matlab_objects_beside_the_problem_are_ignored(tmp_path):
    """A string, table or datetime is an opaque array that points into an unnamed one at the end."""

    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    def array(kind, *parts):
        return element(14, element(6, struct.pack("<II", kind, 0)) + b"".join(parts))

    def unnamed(kind, stored, count, data):
        shape = element(5, struct.pack("<ii", count, 1))
        return array(kind, shape, element(1, b""), element(stored, data))

    pointer = unnamed(13, 6, 6, struct.pack("<6I", 0xDD000000, 2, 1, 1, 1, 1))
    objects = b"".join(
        array(17, element(1, kind[:3]), element(1, b"MCOS"), element(1, kind), pointer)
        for kind in (b"string", b"table", b"datetime")
    )
    scipy.io.savemat("in.mat", {"M": M, "q": q})
    plain = (tmp_path / "in.mat").read_bytes()
    (tmp_path / "in.mat").write_bytes(
        plain[:128] + objects + plain[128:] + unnamed(9, 2, 8, bytes(8))
    )
    assert main(["in.mat", "--out", "out.npz"]) == 0
    close(np.load("out.npz")["x"], [0.5, 0])


def by_rows(name, matrix):
    matrix = scipy.sparse.csr_array(matrix)
    return {
        f"{name}_{part}": getattr(matrix, part) for part in ("data", "indices", "indptr", "shape")
    }


@pytest.mark.parametrize("name", ["in.npz", "in.mat"])
def test_a_sparse_program_stays_sparse(capsys, name):
    n = 60_000
    P, A, target = (
        scipy.sparse.eye_array(n),
        scipy.sparse.csr_array(np.ones((1, n))),
        np.arange(n) % 2,
    )
    if name == "in.mat":
        scipy.io.savemat(name, {"P": P, "A": A, "q": -target, "b": 0})
    else:
        np.savez(
            name,
            q=-target,
            b=[0],
            h=[],
            **by_rows("P", P),
            **by_rows("A", A),
            **by_rows("G", A[:0]),
        )
    assert main([name, "--out", "out.npz"]) == 0
    assert "sparse" in capsys.readouterr().out
    close(np.load("out.npz")["x"], target - 0.5)


@pytest.mark.parametrize(
    ("cause", "change"),
    [
        ("do not form a sparse matrix", {"M_indices": [0, 1, 0, 2]}),
        ("do not form a sparse matrix", {"M_indices": [0, 1, 0, 0.5]}),
        ("do not form a sparse matrix", {"M_indptr": [0, 2, 3]}),
        ("two integers", {"M_shape": [2, -2]}),
        ("too large", {"M_shape": [2**40, 2**40]}),
    ],
)
def test_bad_sparse_parts(capsys, cause, change):
    np.savez("in.npz", q=q, **by_rows("M", M) | change)
    assert_refused(capsys, cause, "in.npz")
