"""Infer the problem's form from the names of a file's arrays, and build the solver's arguments."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from jaxhlcp._cli import ranges
from jaxhlcp._cli.files import Archive, Declared, InputError, Loaded, refuse_above_limit, warn
from jaxhlcp._cli.formats import open_archive
from jaxhlcp._forms.contact import solve_contact
from jaxhlcp._forms.lcp import solve, solve_lcp
from jaxhlcp._forms.qp import solve_lp, solve_qp
from jaxhlcp._matrices.banded import Banded, bandwidths
from jaxhlcp._matrices.sparse import Sparse
from jaxhlcp._matrices.structured import Structured

# A sparse matrix with at least this many rows becomes `Banded` if its band has at most this many
# diagonals. Otherwise it becomes `Sparse`.
_MIN_BANDED_ORDER = 500
_MAX_DIAGONALS = 3
# The assumed fill-in, for choosing a chunk size: nonzeros of the factors per nonzero of the matrix.
_FILL = 16
_MATRICES = ("Q", "R", "M", "P", "G", "A", "W")
_CONSTRAINTS = ("G", "h", "A", "b", "lb", "ub")
# Other arrays are ignored in silence, but these names suggest constraints.
_LIKE_CONSTRAINTS = ("lb", "ub", "l", "Aeq", "beq")


class Form(NamedTuple):
    """A kind of problem, and the names of its arrays."""

    name: str
    function: Callable[..., Any]
    needed: tuple[str, ...]
    optional: tuple[str, ...]


HLCP = Form("HLCP", solve, ("Q", "R", "b"), ())
LCP = Form("LCP", solve_lcp, ("M", "q"), ("lb", "ub"))
QP = Form("QP", solve_qp, ("P", "q"), _CONSTRAINTS)
LP = Form("LP", solve_lp, ("c",), _CONSTRAINTS)
CONTACT = Form("contact", solve_contact, ("W", "q", "mu"), ())


class Batch(NamedTuple):
    """Problems of one form, with n unknowns each."""

    form: Form
    n: int
    arrays: dict[str, Any]
    # The file's objective is `sense` times that of the arrays, plus `constant`.
    sense: int = 1
    constant: float = 0.0

    @property
    def structure(self) -> str | None:
        """The name of the matrices' type, unless they are all dense."""
        kinds = (type(each) for each in self.arrays.values() if isinstance(each, Structured))
        return next((kind.__name__.lower() for kind in kinds), None)

    def entries(self, unknowns: int) -> int:
        """Estimate the memory for one problem with this many `unknowns`, in matrix entries."""
        stored = (each.data.size for each in self.arrays.values() if isinstance(each, Structured))
        return _FILL * (sum(stored) + unknowns) if self.structure else self.n * unknowns

    def batch_shape(self, name: str) -> tuple[int, ...]:
        """The leading axes of one of the arrays."""
        return self.arrays[name].shape[: -2 if name in _MATRICES else -1]


def summary() -> str:
    """The table for --help, with a line for each form that lists its arrays."""
    return (
        "\n".join(
            f"  {form.name:8} {', '.join(form.needed)}"
            + (f" and perhaps {', '.join(form.optional)}" if form.optional else "")
            for form in (HLCP, LCP, QP, LP, CONTACT)
        )
        + "\n  QP       P, q, A, l, u and perhaps r, lb, ub"
    )


def read(path: Path) -> Batch:
    """Read the problems in a file."""
    archive = open_archive(path)
    if not {"P", "q", "A", "l", "u"} <= set(archive.names) or {"b", "G"} & set(archive.names):
        return _batch(archive, path)
    # This is OSQP's layout, with l ≤ Ax ≤ u. Convert it to the arguments of `solve_qp`.
    names = [name for name in (*"PqAlur", "lb", "ub") if name in archive.names]
    for name in names:
        _refuse_large(name, archive.declared(name))
    arrays, sense = archive.load(names), archive.sense if isinstance(archive, Loaded) else 1
    constant = np.asarray(arrays.pop("r", 0.0), float)
    if constant.size > 1:
        raise InputError(f"r must be one number, the objective's constant, not {constant.shape}.")
    arrays |= ranges.split(*map(arrays.pop, "Alu"))
    arrays |= {"P": sense * ranges.symmetric(arrays["P"]), "q": sense * arrays["q"]}
    return _batch(Loaded(arrays), path)._replace(sense=sense, constant=float(constant.sum()))


def _batch(archive: Archive, path: Path) -> Batch:
    form = _form(archive.names, path)
    present = [name for name in form.needed + form.optional if name in archive.names]
    if unused := [k for k in _LIKE_CONSTRAINTS if k in archive.names and k not in present]:
        warn(f"{path}: the {form.name} ignores {' and '.join(unused)}. See --help for its arrays.")
    declared = {name: archive.declared(name) for name in present}
    # MATLAB's [] stands for an argument that is left out.
    absent = {name for name, each in declared.items() if _left_out(each.shape)}
    # If one of a constraint's matrix and vector is left out, an empty partner is left out too.
    for pair in {"G", "h"}, {"A", "b"}:
        if pair & absent:
            absent |= {name for name in pair & set(declared) if 0 in declared[name].shape}
    declared = {name: each for name, each in declared.items() if name not in absent}
    source = {name: name for name in declared}
    if form is QP and "P" not in declared and "q" in declared:
        form, source["c"] = LP, source.pop("q")
    for name in form.needed:
        if name not in source:
            raise InputError(f"{name} is empty in {path}, and the {form.name} needs it.")

    shape = declared[source[form.needed[0]]].shape or (1,)
    n = max(shape) if form is LP and shape[1:] == (1,) else shape[-1]
    _check_sizes(form, n, declared)
    loaded = archive.load(list(declared))
    arrays = {name: loaded[key] for name, key in source.items()}
    return Batch(form, n, _shaped(form, n, _structured(form, n, arrays)))


def _form(names: list[str], path: Path) -> Form:
    complete = [form for form in (HLCP, LCP, QP) if set(form.needed) <= set(names)]
    if len(complete) > 1:
        listed = " and ".join(f"{form.name} ({', '.join(form.needed)})" for form in complete)
        raise InputError(f"{path} is ambiguous: it fits {listed}. Keep one of them.")
    if complete:
        return complete[0]
    # A file with both c and P is not read as an LP, which would silently drop the quadratic term.
    if "c" in names and "P" not in names:
        return LP
    if set(CONTACT.needed) <= set(names):
        return CONTACT
    for form in HLCP, LCP, QP, CONTACT:
        if any(name in names for name in form.needed if name in _MATRICES):
            missing = " and ".join(name for name in form.needed if name not in names)
            needed = ", ".join(form.needed)
            raise InputError(f"{path} is missing {missing}. Save {needed} for the {form.name}.")
    raise InputError(
        f"{path} holds no problem: its arrays are {', '.join(map(repr, names[:10])) or 'none'}. "
        "Name them Q, R, b (HLCP), or M, q (LCP), or P, q (QP), or c (LP), "
        "or W, q, mu (contact)."
    )


def _left_out(shape: tuple[int, ...]) -> bool:
    return shape in ((0,), (0, 0), (0, 1), (1, 0))


def _refuse_large(name: str, declared: Declared) -> None:
    stays_sparse = declared.sparse and name in _MATRICES
    refuse_above_limit(name, (max(declared.shape), 8) if stays_sparse else declared.shape)


def _check_sizes(form: Form, n: int, declared: dict[str, Declared]) -> None:
    sparse = {name for name, each in declared.items() if each.sparse and name in _MATRICES}
    for name, each in declared.items():
        _refuse_large(name, each)
    if form in (QP, LP) and not sparse:
        equalities = declared["A"].shape[-2:-1] if "A" in declared else ()
        refuse_above_limit("The matrix to be factored", (n + sum(equalities),) * 2)


def _structured(form: Form, n: int, arrays: dict[str, Any]) -> dict[str, Any]:
    """Convert the arrays to floats, and SciPy's sparse matrices to `Banded` or `Sparse`."""
    squares = {name: arrays[name] for name in ("Q", "R", "M") if name in form.needed}
    if (
        n >= _MIN_BANDED_ORDER
        and any(map(scipy.sparse.issparse, squares.values()))
        and all(matrix.shape == (n, n) for matrix in squares.values())
    ):
        width = max(sum(bandwidths(matrix)) + 1 for matrix in squares.values())
        if width <= _MAX_DIAGONALS:
            refuse_above_limit("The band", (width, n))
            arrays |= {name: Banded.from_matrix(M.astype(float)) for name, M in squares.items()}
    for name, array in arrays.items():
        if scipy.sparse.issparse(array):
            array = (
                Sparse.from_matrix(array.astype(float)) if name in _MATRICES else array.toarray()
            )
        arrays[name] = array if isinstance(array, Structured) else np.asarray(array, float)
    return arrays


def _shaped(form: Form, n: int, arrays: dict[str, Any]) -> dict[str, Any]:
    """Give matrices at least two axes, and flatten row and column vectors, as MATLAB saves them."""
    for name in set(arrays) & set(_MATRICES):
        matrix = (
            arrays[name] if isinstance(arrays[name], Structured) else np.atleast_2d(arrays[name])
        )
        arrays[name], shape = matrix, matrix.shape
        if name in form.needed and len(shape) == 3 and shape[0] == shape[1] != shape[2]:
            raise InputError(
                f"{name} has shape {shape}, but batch axes come first. In MATLAB, save "
                f"permute({name}, [3 1 2]), and one row of each vector for each problem."
            )
    lengths = {vector: arrays[M].shape[-2] for vector, M in (("h", "G"), ("b", "A")) if M in arrays}
    for name in set(arrays) - set(_MATRICES):
        vector, length = np.atleast_1d(arrays[name]), lengths.get(name, n)
        if name == "mu":
            # There is one coefficient for each contact, which has three rows, or two in 2D.
            length = n // 3 if vector.shape[-2:] == (n // 3, 1) else n // 2
        if length > 1 and vector.shape[-2:] == (length, 1):
            vector = vector[..., 0]
        arrays[name] = vector[0] if vector.shape[:-1] == (1,) else vector
    return arrays
