"""Go through the lines of an MPS file. Each is read, is a comment, or gets a warning or an error.

Other readers skip what they do not understand, and so may solve another problem than the file's.
"""

import re
from pathlib import Path

from jaxhlcp._cli import mps_text
from jaxhlcp._cli.files import InputError
from jaxhlcp._cli.mps_model import Model
from jaxhlcp._cli.mps_text import LONGEST_LINE, BadLine, has_entry_shape, quoted, words_of

# Lazy constraints and cuts are hints for branching. Without integers they are ordinary rows.
_ROWS = "ROWS", "LAZYCONS", "USERCUTS"
_QUADRATIC = "QUADOBJ", "QMATRIX", "QSECTION"
_UNSUPPORTED = "SOS", "SETS", "QCMATRIX", "CSECTION", "INDICATORS", "GENCONS", "PWLOBJ", "SCENARIOS"
_WITH_ARGUMENT = "OBJSENSE", "OBJNAME", "QSECTION", "LAZYCONS"
_SECTIONS = {"NAME", "COLUMNS", "RHS", "RANGES", "BOUNDS", "ENDATA"}
_SECTIONS |= {*_ROWS, *_QUADRATIC, *_UNSUPPORTED, *_WITH_ARGUMENT}
# PuLP states the sense only in a comment, and GLPK heads its files with a comment on the format.
_SENSE_COMMENT = re.compile(r"\*\s*SENSE\s*:\s*(MAX|MIN)(IMI[SZ]E)?\s*", re.IGNORECASE)
_GLPK_COMMENT = re.compile(r"\* Format: +(Fixed|Free) MPS\s*")


def parse(path: Path) -> Model:
    """Read the file in free format, or failing that in fixed format."""
    failures = []
    for fixed in False, True:
        reader = _Reader(fixed)
        try:
            return reader.read(path)
        except BadLine as error:
            failures.append((reader.model.line, str(error)))
    # The format that got further is taken to be the file's.
    line, message = max(failures, key=lambda failure: failure[0])
    raise InputError(f"{path}, line {line}: {message}")


class _Reader:
    def __init__(self, fixed: bool) -> None:
        self.model = Model()
        self._fixed = fixed
        self._section = self._argument = self._last_name = ""
        self._ended = self._from_glpk = self._unindented = False
        self._commented_sense: int | None = None

    def read(self, path: Path) -> Model:
        model = self.model
        with mps_text.open_text(path) as text:
            for line in iter(lambda: text.readline(LONGEST_LINE), ""):
                model.line += 1
                if not self._read_line(line):
                    model.note("this line and the rest are ignored, since they follow ENDATA.")
                    break
        if not self._ended:
            raise InputError(
                f"{path} has no ENDATA at its end: it is cut short, or is no MPS file."
            )
        model.line = 0
        if model.sense is None:
            model.sense = self._commented_sense
        elif self._commented_sense not in (None, model.sense):
            model.note("OBJSENSE contradicts the comment *SENSE, which is ignored.")
        constants = (row for row, value in model.vectors["RHS"].items() if value)
        if self._from_glpk and any(model.row_types[row] == "N" for row in constants):
            model.note(
                "the objective's constant is read as minus its RHS entry. GLPK, which wrote this "
                "file, takes it with a plus sign. The solution is the same."
            )
        return model

    def _read_line(self, line: str) -> bool:
        """Read one line, and return whether the problem may go on."""
        if len(line) == LONGEST_LINE and not self._ended:
            raise BadLine("it is too long for an MPS file.")
        if line.startswith("*"):
            self._read_comment(line)
            return True
        if "$" in line:
            line = mps_text.without_comment(line, self.model.rows, self.model.columns)
        words = words_of(line)
        if not words:
            return True
        if words[0][0] == "*" and not self._is_starred_entry(words):
            self.model.note("this line is read as a comment, though its star is not in column 1.")
            return True
        keyword = words[0].upper()
        is_header = keyword in _SECTIONS and self._is_header(keyword, words, line)
        # COIN-OR appends the quadratic term to a complete LP, after a second NAME.
        if self._ended and not (is_header and keyword in ("NAME", *_QUADRATIC)):
            return False
        if is_header:
            self._start_section(keyword, words[1:])
            return True
        self._unindented |= not line[0].isspace() and len(words) > 1
        if line[0] in "$#":
            self.model.note("this line is read as an entry. Only a star makes a comment of it.")
        try:
            self._read_entry(words, line)
        except BadLine:
            if keyword in _SECTIONS and len(words) == 2 and not line[0].isspace():
                raise BadLine(f"{keyword} must stand alone on its line.") from None
            raise
        return True

    def _read_comment(self, line: str) -> None:
        if found := _SENSE_COMMENT.fullmatch(line):
            sense = -1 if found[1].upper() == "MAX" else 1
            if self._ended:
                self.model.note("the comment *SENSE is ignored, since it follows ENDATA.")
            elif self._commented_sense in (None, sense):
                self._commented_sense = sense
            else:
                raise BadLine("the comments *SENSE say both Maximize and Minimize. Keep one.")
        elif self._unindented and self._is_starred_entry(words_of(line)):
            self.model.note("this line is read as a comment. If it is an entry, indent it.")
        self._from_glpk |= bool(_GLPK_COMMENT.fullmatch(line))

    def _is_starred_entry(self, words: list[str]) -> bool:
        """Whether an indented line that starts with a star is an entry, as of the set *RHS*."""
        if not words[0].strip("*") or not self.model.rows or self._section in _ROWS:
            return False
        return has_entry_shape(words) or any(word in self.model.rows for word in words[:2])

    def _is_header(self, keyword: str, words: list[str], line: str) -> bool:
        """Whether a line that starts with a keyword opens a section. It may also be an entry."""
        if len(words) == 1:
            # The objective's row may be named like a section.
            return not (self._lacks_entry() == "OBJNAME" and line[0].isspace())
        if keyword == "NAME":
            return self._section in ("", "OBJSENSE", "OBJNAME", "ENDATA")
        if keyword in _UNSUPPORTED:
            return not line[0].isspace() and not (has_entry_shape(words) and len(words) % 2)
        return keyword in _WITH_ARGUMENT and len(words) == 2 and words[0] not in self.model.rows

    def _lacks_entry(self) -> str | None:
        """The section that is open, if it takes one word and has not had it."""
        given = {"OBJSENSE": self.model.sense, "OBJNAME": self.model.objective}
        return self._section if given.get(self._section, True) is None else None

    def _start_section(self, keyword: str, arguments: list[str]) -> None:
        if empty := self._lacks_entry():
            self.model.note(f"the section {empty} before this line is empty, and is ignored.")
        if self._ended and keyword in _QUADRATIC:
            self.model.note(f"{keyword} follows ENDATA, and is read as part of the problem.")
        # An appended part is open until the next ENDATA.
        self._ended = keyword == "ENDATA" or (self._ended and keyword == "NAME")
        self._section, self._argument = keyword, "".join(arguments)
        if arguments and keyword in ("OBJSENSE", "OBJNAME"):
            self._read_entry(arguments, "")

    def _read_entry(self, words: list[str], line: str) -> None:
        model, section = self.model, self._section
        if section == "OBJSENSE":
            return model.read_sense(words)
        if section == "OBJNAME":
            return model.read_objective(words)
        if section in _UNSUPPORTED:
            raise BadLine(f"a section {section} goes beyond an LP or a QP.")
        if section in ("", "NAME"):
            raise BadLine(f"expected NAME, OBJSENSE or ROWS, not {quoted(' '.join(words))}.")
        if len(words) == 1:
            raise BadLine(f"{quoted(words[0])} is neither a known section nor a whole entry.")
        fields = self._fixed_fields(line) if self._fixed else words
        if section == "COLUMNS":
            return model.read_column(fields)
        if section in _ROWS:
            return model.read_row(fields)
        if section in _QUADRATIC:
            return model.read_quadratic(section, self._argument, fields)
        if section == "BOUNDS":
            return model.read_bound(fields)
        return model.read_vector(section, fields)

    def _fixed_fields(self, line: str) -> list[str]:
        fields = mps_text.fixed_fields(line)
        # A blank name continues the column of the line before.
        if self._section in ("COLUMNS", *_QUADRATIC):
            self._last_name = fields[1] = fields[1] or self._last_name
        return [field for field in fields if field]
