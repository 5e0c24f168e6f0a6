"""MPS and QPS files, which HiGHS parses once their text has been put in order."""

import codecs
import gzip
import io
import re
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from jaxhlcp._base.extras import importing
from jaxhlcp._cli import files
from jaxhlcp._cli.files import InputError, Loaded, parsing

# Sections whose header has only its keyword, and those that may have more.
_PLAIN = {"ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS", "QUADOBJ", "QMATRIX", "ENDATA"}
_WITH_ARGUMENTS = {"NAME", "OBJSENSE", "OBJNAME", "QSECTION"}
_UNSUPPORTED = {"SOS", "SETS", "QCMATRIX", "CSECTION", "INDICATORS", "GENCONS", "PWLOBJ"}
_SENSES = {"MIN": 1, "MINIMIZE": 1, "MINIMISE": 1, "MAX": -1, "MAXIMIZE": -1, "MAXIMISE": -1}
_LONGEST_LINE = 2**16
# HiGHS drops entries below the first, and allows no smaller one.
_READER_OPTIONS = {
    "small_matrix_value": 1e-12,
    "large_matrix_value": np.inf,
    "infinite_cost": np.inf,
    "log_to_console": False,
}


def is_mps(path: Path) -> bool:
    """Whether the name or the first word says so."""
    if path.name.lower().removesuffix(".gz").endswith((".mps", ".qps")):
        return True
    with parsing(path), _text(path) as text:
        first = re.search(r"^[ \t]*([^*\s]\S*)", text.read(_LONGEST_LINE), re.MULTILINE)
    return first is not None and first[1].upper() in ("NAME", "ROWS", "OBJSENSE")


def read(path: Path) -> Loaded:
    """The arrays P, q, A, l, u, lb, ub and r, and the sense of the objective."""
    with parsing(path), _bytes(path) as file:
        size = 0
        while block := file.read(2**24):
            if (size := size + len(block)) > files.MOST_NUMBERS:
                raise InputError(
                    f"{path} is too large: its text has more than {files.MOST_NUMBERS:,} bytes."
                )
    tidy = _Tidy(path)
    with tempfile.TemporaryDirectory() as folder, parsing(path), _text(path) as text:
        copy = Path(folder) / "problem.mps"
        with copy.open("w", encoding="latin-1", errors="backslashreplace") as file:
            file.writelines(tidy.lines(iter(lambda: text.readline(_LONGEST_LINE), "")))
        model = _parse(copy, path, tidy.free_rows)

    lp, half = model.lp_, model.hessian_
    discrete = [
        name for name, kind in zip(lp.col_names_, lp.integrality_, strict=False) if kind.value
    ]
    if discrete:
        raise InputError(
            f"{path} has {len(discrete)} integer or semi-continuous variables, such as "
            f"{discrete[0]}, and only continuous ones can be solved for. For the relaxation, "
            "remove their markers and bound types."
        )
    if lp.num_col_ == 0:
        raise InputError(f"{path} has no variables. Check its COLUMNS section.")

    def matrix(stored: Any, rows: int) -> scipy.sparse.csc_array:
        parts = stored.value_, stored.index_, stored.start_
        return scipy.sparse.csc_array(tuple(map(np.array, parts)), (rows, lp.num_col_))

    vectors = lp.col_cost_, lp.row_lower_, lp.row_upper_, lp.col_lower_, lp.col_upper_, lp.offset_
    names = "q", "l", "u", "lb", "ub", "r"
    arrays: dict[str, Any] = {k: np.array(v, float) for k, v in zip(names, vectors, strict=True)}
    arrays["A"] = matrix(lp.a_matrix_, lp.num_row_)
    arrays["P"] = matrix(half, half.dim_) if half.dim_ else np.zeros((0, 0))
    return Loaded(arrays, tidy.sense)


def _bytes(path: Path) -> Any:
    with path.open("rb") as file:
        packed = file.read(2) == b"\x1f\x8b"
    return gzip.open(path) if packed else path.open("rb")


def _text(path: Path) -> io.TextIOWrapper:
    """Without a byte-order mark, each byte is a character, which keeps fixed columns in place."""
    file = _bytes(path)
    start = file.read(3)
    file.seek(3 * (start == codecs.BOM_UTF8))
    wide = start[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
    return io.TextIOWrapper(file, "utf-16" if wide else "latin-1", errors="replace")


class _Tidy:
    """Puts keywords in capitals, and reads the sections that HiGHS can misread in silence."""

    def __init__(self, path: Path) -> None:
        self._path, self._objective = path, None
        self.sense = 1
        self.free_rows: list[str] = []

    def lines(self, given: Iterable[str]) -> Iterator[str]:
        section = None
        for number, line in enumerate(given, 1):
            where, words = f"{self._path}, line {number}", line.split()
            if len(line) == _LONGEST_LINE:
                raise InputError(f"{where} is too long for an MPS file.")
            if not words or words[0].startswith("*"):
                continue
            first, flush = words[0].upper(), not line[0].isspace()
            if flush and first in _UNSUPPORTED:
                raise InputError(f"{where}: a section {first} goes beyond an LP or a QP.")
            if (len(words) == 1 and first in _PLAIN) or (flush and first in _WITH_ARGUMENTS):
                section, words, line = first, words[1:], line.lstrip()
            elif section not in ("ROWS", "BOUNDS"):
                first = words[0]
            if section in ("OBJSENSE", "OBJNAME"):
                self._take(section, " ".join(words), where)
                continue
            if section == "ROWS" and first == "N":
                self.free_rows.append(" ".join(words[1:]))
            line = re.sub(r"\S+", lambda _, word=first: word, line.rstrip(), count=1)
            yield re.sub(r"(?i)'(marker|intorg|intend)'", lambda m: m[0].upper(), line) + "\n"
            if section == "ENDATA":
                break
        else:
            raise InputError(f"{self._path} has no ENDATA: it is cut short, or is no MPS file.")
        if self._objective is not None and [self._objective] != self.free_rows[:1]:
            raise InputError(
                f"{self._path} has OBJNAME {self._objective}, but the first row of type N is read "
                "as the objective. Move that row to the top of ROWS."
            )

    def _take(self, section: str, text: str, where: str) -> None:
        if text and section == "OBJNAME":
            self._objective = text
        elif text.upper() in _SENSES:
            self.sense = _SENSES[text.upper()]
        elif text:
            raise InputError(f"{where}: OBJSENSE must be MAX or MIN, not {text!r}.")


def _parse(copy: Path, path: Path, free_rows: list[str]) -> Any:
    """HiGHS skips many a faulty entry with a mere warning. Here that is an error."""
    with importing("highspy", "files", "Reading an MPS or QPS file"):
        import highspy

    reader, said = highspy.Highs(), []
    for name, value in _READER_OPTIONS.items():
        reader.setOptionValue(name, value)
    reader.cbLogging.subscribe(lambda event: said.append(event.message))
    failed = reader.readModel(str(copy)) == highspy.HighsStatus.kError
    faults = []
    for message in said:
        kind, _, text = " ".join(message.split()).partition(": ")
        named = re.search(r'Row name "(.*?)"', text)
        harmless = "section: ignored" in text or (named is not None and named[1] in free_rows)
        if "below tolerance" in text:
            files.warn(f"{path} has matrix entries of 1e-12 or less, which are read as zero.")
        elif kind == "ERROR" or (kind == "WARNING" and "ignored" in text and not harmless):
            faults.append(text.removesuffix(": ignored").replace(str(copy), str(path)))
    if failed or faults:
        raise InputError(f"{path} is no valid MPS file: {(faults or ['it cannot be parsed'])[0]}.")
    return reader.getModel()
