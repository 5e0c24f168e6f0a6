"""MPS and QPS files, as the arrays of a QP with l ≤ Ax ≤ u."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from jaxhlcp._cli import files, mps_sections, ranges
from jaxhlcp._cli.files import InputError, Loaded, parsing
from jaxhlcp._cli.mps_model import Model, Triplets
from jaxhlcp._cli.mps_text import LONGEST_LINE, BadLine, open_bytes, open_text, quoted

# Mirrored entries of the quadratic term count as equal within this share of √|Pᵢᵢ·Pⱼⱼ|, or of their
# own size.
_ASYMMETRY = 1e-10


def is_mps(path: Path) -> bool:
    """Whether the file has the suffix of an MPS or QPS file, or starts with one of its sections."""
    if path.name.lower().removesuffix(".gz").endswith((".mps", ".qps")):
        return True
    with parsing(path), open_text(path) as text:
        first = re.search(r"^[ \t]*([^*\s]\S*)", text.read(LONGEST_LINE), re.MULTILINE)
    return first is not None and first[1].upper() in ("NAME", "ROWS", "OBJSENSE")


def read(path: Path) -> Loaded:
    """The arrays P, q, A, l, u, lb, ub and r, and the sense of the objective."""
    with parsing(path), open_bytes(path) as file:
        size = 0
        while block := file.read(2**24):
            if (size := size + len(block)) > files.MOST_NUMBERS:
                raise InputError(
                    f"{path} is too large: its text has more than {files.MOST_NUMBERS:,} bytes."
                )
        model = mps_sections.parse(path)

    def where(line: int) -> str:
        return f"{path}, line {line}" if line else str(path)

    try:
        arrays = _arrays(model)
    except BadLine as error:
        raise InputError(f"{where(model.line)}: {error}") from None
    for line, message in model.notes.values():
        files.warn(f"{where(line)}: {message}")
    return Loaded(arrays, model.sense or 1)


def _arrays(model: Model) -> dict[str, Any]:
    if not model.columns:
        raise BadLine("there are no variables. Check the COLUMNS section.")
    m, n = len(model.rows), len(model.columns)
    if (repeat := _first_repeat(model.matrix, n)) is not None:
        model.line = model.matrix.lines[repeat]
        row = list(model.rows)[model.matrix.rows[repeat]]
        column = list(model.columns)[model.matrix.columns[repeat]]
        raise BadLine(
            f"the entry of column {quoted(column)} in row {quoted(row)} is a duplicate. "
            "Add the two up, or keep one of them."
        )
    matrix, types = _sparse(model.matrix, (m, n)), np.array(model.row_types, str)
    objective = _objective(model)
    in_objective = np.array([name == objective for name in model.rows], bool)

    def vector(name: str, size: int, default: Any) -> np.ndarray[Any, Any]:
        filled = np.full(size, default, float)
        filled[list(model.vectors[name])] = list(model.vectors[name].values())
        return filled

    # A range R gives a row the width |R|. Its sign tells which way an equality is widened.
    rhs, spread = vector("RHS", m, 0), vector("RANGES", m, np.where(types == "E", 0, np.inf))
    if np.isinf(rhs[in_objective]).any():
        raise BadLine("the objective's constant, which is its entry in RHS, must be finite.")
    rhs, spread = np.where((types == "L") | (types == "G"), _limits(rhs), rhs), _limits(spread)
    down = (types == "L") | ((types == "E") & (spread < 0))
    far = np.where(down, -1, 1) * abs(spread)
    far += np.where(np.isinf(far), 0, rhs)
    lb, ub = vector("lower", n, 0), vector("upper", n, np.inf)
    if negative := [k for k in np.flatnonzero(ub < 0) if k not in model.vectors["lower"]]:
        model.note(
            "{} has a negative upper bound, and its lower bound stays 0. If it has none, add a "
            "bound of type MI.",
            list(model.columns)[negative[0]],
        )
    return {
        "P": _hessian(model, objective),
        "q": matrix[in_objective].sum(0),
        "r": 0.0 - np.array(rhs[in_objective].sum()),
        "A": matrix[types != "N"].tocsc(),
        "l": np.where(down, far, rhs)[types != "N"],
        "u": np.where(down, rhs, far)[types != "N"],
        "lb": _limits(lb),
        "ub": _limits(ub),
    }


def _limits(values: np.ndarray[Any, Any]) -> np.ndarray[Any, Any]:
    """Replace the numbers that stand for infinity."""
    return np.where(abs(values) >= ranges.INFINITE, np.copysign(np.inf, values), values)


def _objective(model: Model) -> str | None:
    """The name of the objective's row: that of OBJNAME, or else the first of type N."""
    free = [name for name, row in model.rows.items() if model.row_types[row] == "N"]
    if model.objective is not None and model.objective not in free:
        raise BadLine(f"OBJNAME is {quoted(model.objective)}, which is no row of type N.")
    objective = model.objective or next(iter(free), None)
    if objective is None:
        model.note("there is no row of type N, so the objective has no linear term.")
    elif len(free) > 1:
        model.note("the objective is {}. The other rows of type N are ignored.", objective)
    return objective


def _hessian(model: Model, objective: str | None) -> Any:
    """The symmetric P. QMATRIX lists all its entries, and the other sections one of each pair."""
    sections = [key for key in model.quadratic if key[1] in ("", objective)]
    if len(sections) > 1:
        raise BadLine(f"{sections[0][0]} and {sections[1][0]} both give the quadratic term.")
    if not sections or not any(model.quadratic[sections[0]].values):
        return np.zeros((0, 0))
    section, entries, n = sections[0][0], model.quadratic[sections[0]], len(model.columns)
    if (repeat := _first_repeat(entries, n)) is not None:
        model.line = entries.lines[repeat]
        model.note(f"{section} repeats an entry. The numbers are added up.")
    model.line = 0
    P = _sparse(entries, (n, n))
    off_diagonal = scipy.sparse.triu(P, 1) + scipy.sparse.tril(P, -1)
    # If no pair is listed in both orders, each entry stands for its mirror image too.
    if section != "QMATRIX" and not off_diagonal.multiply(off_diagonal.T).count_nonzero():
        return P + off_diagonal.T
    gap, unit = abs(P - P.T), np.sqrt(abs(P.diagonal()))
    gap = gap.multiply(gap > _ASYMMETRY * abs(P)).tocoo()
    differ = gap.data > _ASYMMETRY * unit[gap.row] * unit[gap.col]
    if differ.any():
        i, j, names = gap.row[differ][0], gap.col[differ][0], list(model.columns)
        raise BadLine(
            f"{section} has {P[i, j]:g} for {quoted(names[i])} and {quoted(names[j])}, but "
            f"{P[j, i]:g} in the other order. List one triangle under QUADOBJ, or the whole "
            "symmetric matrix under QMATRIX."
        )
    if section != "QMATRIX":
        model.note(
            f"{section} lists both triangles. They are read as the whole matrix, as under QMATRIX, "
            "and not added up as Gurobi and HiGHS would."
        )
    return (P + P.T) / 2


def _sparse(entries: Triplets, shape: tuple[int, int]) -> scipy.sparse.csr_array:
    coordinates = np.array(entries.rows), np.array(entries.columns)
    matrix = scipy.sparse.csr_array((np.array(entries.values), coordinates), shape)
    matrix.eliminate_zeros()
    return matrix


def _first_repeat(entries: Triplets, n: int) -> int | None:
    """The index of the first entry whose row and column an earlier one has."""
    places = np.array(entries.rows) * n + np.array(entries.columns)
    repeated = np.ones(len(places), bool)
    repeated[np.unique(places, return_index=True)[1]] = False
    return int(repeated.argmax()) if repeated.any() else None
