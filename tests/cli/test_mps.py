"""MPS and QPS files."""

import bz2
import gzip
import os
import re
import zipfile
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from command import refusal, solved
from reference import close

from jaxhlcp._cli import files, forms, mps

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


SENSE = "OBJSENSE\n    MAX\n"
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
    "starred_names.mps": QPS.replace("rhs", "*RHS*").replace("gain", "*OBJ*").encode(),
    "sense_in_a_comment.mps": ("*SENSE:Maximize\n" + QPS.replace(SENSE, "")).encode(),
    "late_sense.mps": QPS.replace(SENSE, "").replace("COLUMNS", SENSE + "COLUMNS").encode(),
    "last_sense.mps": QPS.replace(SENSE, "").replace("ENDATA", "OBJSENSE MAX\nENDATA").encode(),
    "dollar_comments.mps": QPS.replace(".0\n", ".0   $a remark, 1\n").encode(),
    "dollar_names.mps": QPS.replace("link", "$link").replace(" c", " $c").encode(),
    "continued.mps": QPS.replace("    a         least", "              least").encode(),
    "fortran.mps": QPS.replace(" 8.0", ".8D1").replace("7.0", "0x1.cp2").encode(),
    "lazy.mps": QPS.replace(" E  link", "LAZYCONS 2\n E  link").encode(),
    "bounds.mps": QPS.replace("bnd       c", "c 0\n UP bnd a 1e30\n PL b").encode(),
    "named_objective.mps": QPS.replace(" N  unused\n", "")
    .replace("ROWS", "OBJNAME gain\nROWS\n N  unused")
    .encode(),
}
VARIANTS["objective_named_rhs.mps"] = (
    VARIANTS["named_objective.mps"].replace(b"OBJNAME", b"OBJNAME\n").replace(b"gain", b"rhs")
)
VARIANTS["infinite_range.mps"] = QPS.replace("BOUNDS", " rng least 1e20\nBOUNDS").encode()
for word in "name", "objsense", "rhs", "ENDATA", "QSECTION", "SOS", "max", "MARKER":
    VARIANTS[f"column_{word}.mps"] = re.sub(r"\bb\b", word, QPS).encode()
    VARIANTS[f"unindented_{word}.mps"] = re.sub(
        r"(?m)^ +", "", re.sub(r"\bb\b", word, QPS)
    ).encode()


@pytest.mark.parametrize("name", VARIANTS)
def test_other_ways_to_write_it(name):
    assert summary(name, VARIANTS[name]) == summary("plain.qps", QPS.encode())


LAST = "    b         link              -1.0\n"


@pytest.mark.parametrize(
    ("warning", "text"),
    [
        ("line 16: the entries of 'b'", QPS.replace(LAST, "").replace("RHS", LAST + "RHS")),
        ("first set of RHS", QPS.replace("RANGES", " other total 5\n link 1\nRANGES")),
        ("first set of RANGES", QPS.replace("BOUNDS", " other least 5\nBOUNDS")),
        ("first set of BOUNDS", QPS.replace("QUADOBJ", " UP other a 2\nQUADOBJ")),
        ("range of 'gain'", QPS.replace("BOUNDS", " rng gain 5\nBOUNDS")),
        ("QUADOBJ follows ENDATA", QPS.replace("QUADOBJ", "ENDATA\nNAME sample\nQUADOBJ")),
        ("both triangles", QPS.replace("ENDATA", " b a -1\nENDATA")),
        ("added up", QPS.replace("-2.0\nENDATA", "-1.5\n b b -0.5\nENDATA")),
        (
            "line 32: this line and the rest",
            QPS + QPS.replace("MAX", "MIN").replace("* A comment\n", ""),
        ),
        ("line 31: this line and the rest", QPS + "BOUNDS\n UP bnd a 1\nENDATA\n"),
        ("read as a comment", QPS.replace("RANGES", "  * rhs total 3\nRANGES")),
        ("'*c' is read as a column", re.sub(r"\bc\b", "*c", QPS)),
        ("'is free' after a bound", QPS.replace("bnd       c", "bnd c is free")),
        ("'3' after a bound", QPS.replace("bnd       c", "bnd c 3")),
        ("'3' after a bound", QPS.replace("bnd       c", "c 3")),
        ("'*rng' is read as a set", QPS.replace("rng", "*rng")),
        ("Only a star", QPS.replace("    rng", "#rng")),
        ("indent it", re.sub(r"(?m)^ +", "", QPS).replace("BOUNDS", "*RNG* least 1\nBOUNDS")),
        ("OBJNAME before this line is empty", QPS.replace("ROWS", "OBJNAME\nROWS")),
        ("*SENSE is ignored", QPS + "*SENSE:Minimize\n"),
        ("contradicts", "*SENSE:Minimize\n" + QPS),
        ("GLPK", "* Format:     Free MPS\n" + QPS),
        ("other rows of type N", QPS),
    ],
    ids=lambda value: value[:20],
)
def test_a_line_that_is_skipped_or_open_to_doubt_gets_a_warning(capsys, warning, text):
    read = summary("in.mps", text.encode())
    assert warning in capsys.readouterr().err
    assert read == summary("plain.qps", QPS.encode())


def test_ranges_and_bounds_by_their_definitions(capsys):
    rows = {"a": ("L", -2), "b": ("G", -2), "c": ("E", 2), "d": ("E", -2), "e": ("E", 0)}
    lines = ["ROWS", " N cost", *(f" {kind} {name}" for name, (kind, _) in rows.items())]
    lines += ["COLUMNS", " x a 1e-15", " y b 1", "RHS", *(f" {name} 5" for name in rows)]
    lines += ["RANGES", *(f" {name} {width}" for name, (_, width) in rows.items())]
    lines += ["BOUNDS", " UP x -1", " UP y -1", " MI y", " FX z 3", "ENDATA"]
    Path("in.mps").write_text("\n".join(lines))
    arrays = mps.read(Path("in.mps")).arrays
    assert (arrays["l"].tolist(), arrays["u"].tolist()) == ([3, 5, 5, 3, 5], [5, 7, 7, 5, 5])
    assert (arrays["lb"].tolist(), arrays["ub"].tolist()) == ([0, -np.inf, 3], [-1, -1, 3])
    assert arrays["A"][0, 0] == 1e-15
    missing, negative = capsys.readouterr().err.splitlines()
    assert "'z' is not in COLUMNS" in missing
    assert "'x' has a negative upper bound" in negative


def test_large_limits_are_infinite_whatever_is_added_to_them():
    lines = ["ROWS", " N cost", " L a", " L b", " G c", "COLUMNS", " x a 1", "RHS", " a 4e5 b 1e30"]
    lines += [" c 1e30", "RANGES", " a 1e20 b 1e30", "BOUNDS", " LO x 1e30", "ENDATA"]
    Path("in.mps").write_text("\n".join(lines))
    arrays, inf = mps.read(Path("in.mps")).arrays, np.inf
    assert (arrays["l"].tolist(), arrays["u"].tolist()) == ([-inf, -inf, inf], [4e5, inf, inf])
    assert arrays["lb"] == inf


def test_a_bound_that_can_be_read_in_two_ways(capsys):
    Path("in.mps").write_text("ROWS\n N c\nCOLUMNS\n 0 c 1\n 1 c 1\nBOUNDS\n FR 1 0\nENDATA")
    assert mps.read(Path("in.mps")).arrays["lb"].tolist() == [-np.inf, 0]
    assert "'1' is read as a set" in capsys.readouterr().err


def test_half_a_QMATRIX_is_refused_in_any_units(capsys):
    start, entries = QPS.split("QUADOBJ")
    Path("in.qps").write_text(start + "QMATRIX" + entries.replace(".0", "e-12"))
    assert "in the other order" in refusal(capsys, "in.qps")


def test_pipes_and_other_packings_are_named(capsys):
    Path("in.mps").write_bytes(bz2.compress(QPS.encode()))
    assert "bzip2" in refusal(capsys, "in.mps")
    with zipfile.ZipFile("in.zip", "w") as archive:
        archive.writestr("in.mps", QPS)
    assert "Unpack" in refusal(capsys, "in.zip")
    if hasattr(os, "mkfifo"):
        os.mkfifo("queue")
        assert "is a pipe" in refusal(capsys, "queue")


def test_what_highs_writes_is_read_back(rng, capsys):
    highspy = pytest.importorskip("highspy")
    for _ in range(10):
        A = scipy.sparse.csr_array(rng.integers(-2, 3, (8, 6)) / 4)
        lb, low = (rng.choice([-np.inf, -2, 0, 1], n) for n in (6, 8))
        ub, high = np.maximum(lb, rng.choice([np.inf, -1, 1], 6)), np.maximum(low, -1)
        high = high + rng.choice([0, 2], 8)
        q, root = rng.integers(-3, 4, 6) / 2, rng.integers(-1, 2, (6, 6))
        P = root @ root.T + np.eye(6)
        lower = scipy.sparse.csc_array(np.tril(P))
        writer = highspy.Highs()
        writer.setOptionValue("output_flag", False)
        writer.addVars(6, lb, ub)
        writer.changeColsCost(6, np.arange(6), q)
        writer.addRows(8, low, high, A.nnz, A.indptr, A.indices, A.data)
        writer.passHessian(6, lower.nnz, 1, lower.indptr, lower.indices, lower.data)
        writer.changeObjectiveOffset(3)
        writer.writeModel("in.mps")
        read = mps.read(Path("in.mps")).arrays
        read |= {name: read[name].toarray() for name in "PA"}
        given = {"P": P, "q": q, "A": A.toarray(), "l": low, "u": high, "lb": lb, "ub": ub, "r": 3}
        np.testing.assert_equal(read, given)
    assert not capsys.readouterr().err


@pytest.mark.parametrize(
    ("cause", "old", "new"),
    [
        ("integer", "    c  ", f"    m         'marker'{'':17}'intorg'\n    c  "),
        ("integer", " FR bnd", " bv bnd"),
        ("semi-continuous", " LO bnd", " SC bnd"),
        ("line 4: OBJSENSE must be", "MAX", "most"),
        ("line 3: expected", "OBJSENSE", "OBJSENS"),
        ("cut short", "ENDATA", ""),
        ("line 13: there is no row 'lost'", "a         least", "a         lost "),
        ("duplicate", "a         least", "a         total"),
        ("duplicate", "unused             5.0", "total              0.0"),
        ("constant, which", "-10.0", "  inf"),
        ("RANGES must stand alone", "RANGES", "RANGES rng"),
        ("both Maximize and Minimize", "* A comment", "*SENSE:Maximize\n*SENSE:Minimize"),
        ("2,0", "total              2.0", "total              2,0"),
        ("beyond an LP or a QP", "QUADOBJ", "QCMATRIX total"),
        ("OBJNAME is 'total'", "ROWS", "OBJNAME total\nROWS"),
        ("both MAX and MIN", "RANGES", "OBJSENSE MIN\nRANGES"),
        ("two rows named 'total'", " G  least", " G  total"),
        ("line 21: 'RANGE' is neither", "RANGES", "RANGE"),
        ("RHS entry of 'total' is a duplicate", "rhs       unused", "rhs       total "),
        ("lower bound of 'b' is a duplicate", "FR bnd       c", "FR bnd       b"),
        ("'XX' is no type of bound", " FR", " XX"),
        ("must be finite", "8.0", "inf"),
        ("not 'nan'", "8.0", "nan"),
        ("pairs of a name and a number", "unused             5.0", "unused"),
        ("QMATRIX has", "QUADOBJ", "QMATRIX"),
        ("in the other order", "ENDATA", f"    b         a{'':17}-3.0\nENDATA"),
        ("quadratic constraint 'total'", "QUADOBJ", "QSECTION total"),
        ("both give", "    b         b ", "QMATRIX\n    b         b "),
        ("cut short", "ENDATA", "ENDATA\nQMATRIX"),
        (
            "integer",
            "RHS",
            f"    m         'MARKER'{'':17}'INTORG'\n    a         link      1\nRHS",
        ),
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
