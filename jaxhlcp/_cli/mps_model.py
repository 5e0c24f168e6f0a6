"""What the entries of an MPS file say, section by section."""

import contextlib
import math
from array import array
from collections.abc import Iterator

from jaxhlcp._cli.mps_text import BadLine, number, quoted
from jaxhlcp._cli.ranges import INFINITE

_SENSES = {"MIN": 1, "MINIMIZE": 1, "MINIMISE": 1, "MAX": -1, "MAXIMIZE": -1, "MAXIMISE": -1}
# The sides that each type of bound sets, to its number or else to infinity.
_BOUNDS_WITH_NUMBER = {"LO": ("lower",), "UP": ("upper",), "FX": ("lower", "upper")}
_INFINITE_BOUNDS = {"MI": ("lower",), "PL": ("upper",), "FR": ("lower", "upper")}
_DISCRETE_BOUNDS = "BV", "LI", "UI", "SC", "SI"
_ONLY_CONTINUOUS = (
    "an integer or semi-continuous variable, and only continuous ones can be solved for. For the "
    "relaxation, remove the markers and the bounds of type BV, LI, UI, SC and SI."
)


class Triplets:
    """The entries of a matrix, and the line that each is on."""

    def __init__(self) -> None:
        self.rows, self.columns, self.lines = array("q"), array("q"), array("q")
        self.values = array("d")

    def add(self, row: int, column: int, value: float, line: int) -> None:
        if math.isinf(value):
            raise BadLine("a coefficient must be finite.")
        self.rows.append(row)
        self.columns.append(column)
        self.values.append(value)
        self.lines.append(line)


class Model:
    """The file's problem. Each `read_` method takes the fields of one line, or raises `BadLine`.

    Attributes:
        line: The number of the line that is being read.
        notes: For each kind of warning, the number of the first line with it, and its text.
        rows, columns: The index of each name.
        row_types: N, L, G or E for each row.
        matrix: The entries of COLUMNS, in rows of all types.
        quadratic: The entries of each quadratic section, by its keyword and its row's name.
        vectors: The numbers of "RHS" and "RANGES" by row, and of "lower" and "upper" by column.
        sense: 1 or −1 from OBJSENSE, if the file has it.
        objective: The name from OBJNAME, if the file has it.
    """

    def __init__(self) -> None:
        self.line = 0
        self.notes: dict[str, tuple[int, str]] = {}
        self.rows: dict[str, int] = {}
        self.columns: dict[str, int] = {}
        self.row_types: list[str] = []
        self.matrix = Triplets()
        self.quadratic: dict[tuple[str, str], Triplets] = {}
        self.vectors: dict[str, dict[int, float]] = {
            name: {} for name in ("RHS", "RANGES", "lower", "upper")
        }
        self.sense: int | None = None
        self.objective: str | None = None
        self._integer = False
        self._last_column = ""
        # The names of the first set and of the latest, by section.
        self._sets: dict[str, tuple[str, str]] = {}

    def note(self, message: str, name: str = "") -> None:
        """Record a warning, with `name` in place of {}. Only its first occurrence is kept."""
        if message not in self.notes:
            self.notes[message] = self.line, message.format(quoted(name))

    def read_sense(self, fields: list[str]) -> None:
        text = " ".join(fields)
        if text.upper() not in _SENSES:
            raise BadLine(f"OBJSENSE must be MAX or MIN, not {quoted(text)}.")
        if self.sense not in (None, _SENSES[text.upper()]):
            raise BadLine("OBJSENSE is both MAX and MIN. Keep one of them.")
        self.sense = _SENSES[text.upper()]

    def read_objective(self, fields: list[str]) -> None:
        if self.objective not in (None, " ".join(fields)):
            raise BadLine("OBJNAME names two rows. Keep one of them.")
        self.objective = " ".join(fields)

    def read_row(self, fields: list[str]) -> None:
        kind = fields[0].upper()
        if kind == "N" and len(fields) == 6:
            raise BadLine("objectives with priorities and weights go beyond an LP or a QP.")
        if len(fields) != 2 or kind not in ("N", "L", "G", "E"):
            raise BadLine(f"expected N, L, G or E and a name, not {_shown(fields)}.")
        if fields[1] in self.rows:
            raise BadLine(f"there are two rows named {quoted(fields[1])}. Rename one of them.")
        self.rows[fields[1]] = len(self.rows)
        self.row_types.append(kind)

    def read_column(self, fields: list[str]) -> None:
        name = fields[0]
        if len(fields) >= 3 and fields[-2] not in self.rows and _keyword(fields[-2]) == "MARKER":
            if _keyword(fields[-1]) not in ("INTORG", "INTEND"):
                raise BadLine(f"the marker {fields[-1]} goes beyond an LP or a QP.")
            self._integer = _keyword(fields[-1]) == "INTORG"
            return
        if self._integer:
            raise BadLine(f"{quoted(name)} is {_ONLY_CONTINUOUS}")
        if name != self._last_column:
            if name in self.columns:
                self.note("the entries of {} are not adjacent. They are read as one column.", name)
            if name.startswith("*"):
                self.note("{} is read as a column. A star makes a comment only in column 1.", name)
            self._last_column = name
        column = self.columns.setdefault(name, len(self.columns))
        for row, value in _pairs(fields, 1):
            self.matrix.add(self._row(row), column, value, self.line)

    def read_vector(self, section: str, fields: list[str]) -> None:
        """A line of RHS or RANGES. It starts with the name of a set, which may be left out."""
        named = len(fields) % 2
        entries = [(row, self._row(row), value) for row, value in _pairs(fields, named)]
        if self._in_first_set(section, fields[0] if named else ""):
            for name, row, value in entries:
                self._assign(section, row, value, f"the {section} entry of", name)
                if section == "RANGES" and self.row_types[row] == "N":
                    self.note("the range of {} is ignored, since the row has type N.", name)

    def read_bound(self, fields: list[str]) -> None:
        """A line with a type, a set's name that may be left out, a column and perhaps a number."""
        kind, names = fields[0].upper(), fields[1:]
        if kind not in (*_BOUNDS_WITH_NUMBER, *_INFINITE_BOUNDS, *_DISCRETE_BOUNDS):
            raise BadLine(f"{quoted(fields[0])} is no type of bound.")
        if kind in _BOUNDS_WITH_NUMBER:
            value = number(names.pop()) if names else math.nan
        else:
            value, names = math.nan, self._without_number(names)
        if len(names) not in (1, 2):
            raise BadLine(f"expected a type, a set, a column and a number: {_shown(fields)}.")
        if not self._in_first_set("BOUNDS", "".join(names[:-1])):
            return
        if kind in _DISCRETE_BOUNDS:
            raise BadLine(f"{quoted(names[-1])} is {_ONLY_CONTINUOUS}")
        column = self._column(names[-1])
        for side in _BOUNDS_WITH_NUMBER.get(kind) or _INFINITE_BOUNDS[kind]:
            if kind in _INFINITE_BOUNDS:
                value = -math.inf if side == "lower" else math.inf
            self._assign(side, column, value, f"the {side} bound of", names[-1])

    def read_quadratic(self, section: str, row: str, fields: list[str]) -> None:
        """A line of a quadratic section. Its `row` is named only by QSECTION."""
        if row and self.row_types[self._row(row)] != "N":
            raise BadLine(f"the quadratic constraint {quoted(row)} goes beyond an LP or a QP.")
        if (section, row) not in self.quadratic:
            self.quadratic[section, row] = Triplets()
        first = self._column(fields[0])
        for name, value in _pairs(fields, 1):
            self.quadratic[section, row].add(first, self._column(name), value, self.line)

    def _without_number(self, names: list[str]) -> list[str]:
        """The set and column of a bound that needs no number. Some programs write 0 or infinity."""
        after_column = len(names) == 2 and names[0] in self.columns
        unnamed = after_column and names[1] not in self.columns
        if after_column and not unnamed and "BOUNDS" not in self._sets:
            self.note("{} is read as a set of bounds, though a column has that name.", names[0])
        if unnamed or (len(names) > 2 and names[1] not in self.columns):
            # Only a number tells that the word before it is the column.
            number(names[-1])
            end = len(names) - 1
        else:
            end = 2
        if rest := " ".join(names[end:]):
            with contextlib.suppress(BadLine):
                if not 0 < abs(number(rest)) < INFINITE:
                    return names[:end]
            self.note("the text {} after a bound is ignored.", rest)
        return names[:end]

    def _row(self, name: str) -> int:
        if name not in self.rows:
            raise BadLine(f"there is no row {quoted(name)} in ROWS.")
        return self.rows[name]

    def _column(self, name: str) -> int:
        if name not in self.columns:
            self.note("{} is not in COLUMNS. It is read as a variable that is in no row.", name)
        return self.columns.setdefault(name, len(self.columns))

    def _in_first_set(self, section: str, name: str) -> bool:
        """Whether a line counts. One without a name continues the set of the line before."""
        if name.startswith("*") and not name.endswith("*"):
            self.note("{} is read as a set. A star makes a comment only in column 1.", name)
        first, latest = self._sets.get(section, (name, name))
        name = name or latest
        self._sets[section] = first, name
        if name != first:
            self.note(f"only the first set of {section} counts, so {{}} is ignored.", name)
        return name == first

    def _assign(self, vector: str, index: int, value: float, what: str, name: str) -> None:
        earlier = self.vectors[vector].setdefault(index, value)
        if earlier != value:
            raise BadLine(
                f"{what} {quoted(name)} is a duplicate: {earlier:g}, and now {value:g}. "
                "Keep one of them."
            )


def _keyword(word: str) -> str:
    return word.strip("'\"").upper()


def _shown(fields: list[str]) -> str:
    return quoted(" ".join(fields))


def _pairs(fields: list[str], start: int) -> Iterator[tuple[str, float]]:
    """The names and numbers that alternate in `fields`, from index `start` on."""
    if len(fields) == start or (len(fields) - start) % 2:
        raise BadLine(f"expected a name, and then pairs of a name and a number: {_shown(fields)}.")
    return zip(fields[start::2], map(number, fields[start + 1 :: 2]), strict=True)
