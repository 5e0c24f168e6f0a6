"""CVXPY's reduction of a problem to a QP or a cone program, as a `Program`.

For a problem that follows the rules of disciplined parametrized programming (DPP), the reduced
arrays are affine in the parameters, and each variable is a selection of entries of the reduced
solution. CVXPY runs once, to find these two maps. Evaluating them needs only JAX.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.constraints.zero import Equality, Zero
from cvxpy.reductions.dgp2dcp.dgp2dcp import Dgp2Dcp
from cvxpy.reductions.solution import Solution
from cvxpy.settings import PARAM_PROB
from cvxpy.utilities.scopes import quad_form_dpp_scope
from jaxtyping import Bool, Float, Int

from jaxhlcp._base.arguments import boolean
from jaxhlcp._bridges.presolve import Entries, constant_vector, presolve
from jaxhlcp._bridges.program import Output, Parameter, Program, Rotation, Terms
from jaxhlcp._bridges.rotation import Rotated, rotated
from jaxhlcp._config.cones import Cones

# For a QP, the dense solver is faster up to this many variables, or from this fraction of nonzero
# entries.
_MAX_DENSE_VARIABLES, _DENSE_FRACTION = 32, 0.25

Mask = Bool[np.ndarray, " size"]


class _Reduced(NamedTuple):
    """CVXPY's parametrized program, the reductions that led to it, and what inverts each."""

    program: Any
    reductions: list[Any]
    inverses: list[Any]


def reduce(
    problem: Any,
    parameters: Sequence[Any],
    variables: Sequence[Any],
    gp: bool,
    canon_backend: str | None = None,
) -> Program:
    """Reduce a `cvxpy.Problem`, or raise with the reason why it cannot be a layer."""
    _check_rules(problem, boolean("gp", gp))
    _check_subset(parameters, problem.parameters(), "parameters")
    if missing := [each for each in problem.parameters() if not _among(each, parameters)]:
        raise ValueError(f"parameters lacks {', '.join(each.name() for each in missing)}.")
    duals = [dual for each in problem.constraints for dual in each.dual_variables]
    _check_subset(variables, problem.variables() + duals, "variables")

    reduced = _reduced(problem, gp, canon_backend)
    described, starts, sources = _parameters(reduced, parameters)
    found = _primal_outputs(reduced, problem) | _dual_outputs(reduced, problem, variables)
    asked = [found[v.id] for v in variables]
    arrays, cones, outputs, rotation = _arrays(reduced.program, sources, starts[-1], asked)
    return Program(
        parameters=described,
        starts=starts,
        arrays=arrays,
        cones=cones,
        outputs=outputs,
        sense=-1 if isinstance(problem.objective, cp.Maximize) else 1,
        geometric=bool(gp),
        rotation=rotation,
    )


def _check_rules(problem: Any, gp: bool) -> None:
    if not isinstance(problem, cp.Problem):
        raise TypeError(f"problem must be a cvxpy.Problem, not {type(problem).__name__}.")
    if problem.is_mixed_integer() or any(isinstance(c, cp.FiniteSet) for c in problem.constraints):
        raise ValueError("The problem has integer, boolean or other discrete variables.")
    if not problem.variables():
        raise ValueError("The problem has no variables.")
    if gp and not problem.is_dgp():
        raise ValueError("The problem is not DGP: CVXPY cannot tell that it is log-log convex.")
    if not gp and not problem.is_dcp():
        advice = " It is a geometric program, so pass gp=True." if problem.is_dgp() else ""
        raise ValueError(f"The problem is not DCP: CVXPY cannot tell that it is convex.{advice}")
    if not (problem.is_dpp("dgp") if gp else problem.is_dpp(quad_form_dpp="qp")):  # pyright: ignore[reportCallIssue]
        raise ValueError(
            "The problem is not DPP: its data are not affine in its parameters. Give a product or "
            "a function of parameters a parameter of its own, and compute its value outside CVXPY."
        )
    if not gp and _needs_factor(problem.objective.expr, in_cone=False):
        raise ValueError(
            "The problem is not DPP: a quad_form with a parameter for its matrix stands inside "
            "another function. Write it as sum_squares(L @ x), with a parameter for the factor L."
        )


def _needs_factor(expression: Any, in_cone: bool) -> bool:
    """Whether CVXPY would factor a parameter's present value, and keep that for all values."""
    if in_cone and isinstance(expression, QuadForm) and expression.args[1].parameters():
        return True
    in_cone = in_cone or not isinstance(expression, AffAtom)
    return any(_needs_factor(each, in_cone) for each in expression.args)


def _among(leaf: Any, leaves: Sequence[Any]) -> bool:
    # `==` would build a constraint.
    return any(leaf is each for each in leaves)


def _check_subset(given: Sequence[Any], known: Sequence[Any], name: str) -> None:
    if not isinstance(given, list | tuple):
        raise TypeError(f"{name} must be a list, not {type(given).__name__}.")
    for index, each in enumerate(given):
        if not _among(each, known):
            raise ValueError(f"{name} holds {each}, which is not one of the problem's {name}.")
        if _among(each, given[:index]):
            raise ValueError(f"{name} holds {each} twice.")


def _reduced(problem: Any, gp: bool, canon_backend: str | None) -> _Reduced:
    """The QP that CVXPY would give to OSQP or, if there is none, the program for Clarabel."""
    # CVXPY's DIFFENGINE makes no tensors. From 1.10 on it is the default without parameters.
    if canon_backend == "DIFFENGINE" or not (canon_backend or problem.parameters()):
        canon_backend = "SCIPY"

    def for_solver(solver: str) -> _Reduced:
        # The copy keeps the user's problem from caching this reduction.
        copy: Any = cp.Problem(problem.objective, problem.constraints)
        with quad_form_dpp_scope():
            data, chain, inverses = copy.get_problem_data(
                solver, gp=gp, enforce_dpp=True, canon_backend=canon_backend
            )
        # The last reduction only calls the solver.
        return _Reduced(data[PARAM_PROB], chain.reductions[:-1], inverses[:-1])

    try:
        return for_solver(cp.OSQP)
    except cp.SolverError:
        pass
    try:
        reduced = for_solver(cp.CLARABEL)
    except cp.SolverError as error:
        raise ValueError("CVXPY cannot reduce the problem to a convex cone program.") from error
    sizes = reduced.program.cone_dims
    needed = ["semidefinite"] * bool(sizes.psd) + ["power"] * bool(sizes.p3d or sizes.pnd)
    if needed:
        atoms = ", ".join(sorted({each.__name__ for each in problem.atoms()}))
        raise ValueError(
            f"The problem needs {' and '.join(needed)} cones, and the solver has only second-order "
            f"and exponential ones. Its atoms are {atoms or 'none'}."
        )
    return reduced


def _parameters(
    reduced: _Reduced, parameters: Sequence[Any]
) -> tuple[list[Parameter], list[int], Int[np.ndarray, " columns"]]:
    """The parameters, their starts and end in θ, and its entry for each column of CVXPY's tensors.

    CVXPY's maps of parameters only rearrange entries, apart from the logarithm of a geometric
    program. Applying them to the numbers of the entries therefore tells where each one goes.
    """
    described, starts = [], [0]
    sources = np.full(reduced.program.total_param_size + 1, -1)
    for parameter in parameters:
        numbers = starts[-1] + np.arange(parameter.size, dtype=float).reshape(parameter.shape)
        following, logarithms = numbers + parameter.size, False
        moved = {parameter.id: numbers + 1j * following if parameter.is_complex() else numbers}
        for reduction in reduced.reductions:
            if not isinstance(reduction, Dgp2Dcp):
                moved = reduction.param_forward(moved)
            elif logarithms := parameter.id in reduction.param_id_map:
                moved[reduction.param_id_map[parameter.id][0]] = following
        for key in moved.keys() & reduced.program.param_id_to_col.keys():
            first, entries = reduced.program.param_id_to_col[key], np.ravel(moved[key], order="F")
            sources[first : first + len(entries)] = entries
        lower, upper = parameter.get_bounds()
        kinds = "symmetric", "hermitian", "PSD", "NSD"
        described.append(
            Parameter(
                name=parameter.name(),
                shape=parameter.shape,
                complex=parameter.is_complex(),
                symmetric=any(parameter.attributes[kind] for kind in kinds),
                logarithms=logarithms,
                lower=_flat_bound(lower, -np.inf),
                upper=_flat_bound(upper, np.inf),
            )
        )
        starts.append(starts[-1] + parameter.size * (1 + (logarithms or parameter.is_complex())))
    return described, starts, sources


def _flat_bound(bound: Any, absent: float) -> Float[np.ndarray, " entries"]:
    """A bound for each entry. A sparse one says nothing outside its pattern."""
    if not scipy.sparse.issparse(bound):
        return np.array(bound, float).ravel()
    stored, full = scipy.sparse.coo_array(bound), np.full(bound.shape, absent)
    full[stored.coords] = stored.data
    return full.ravel()


def _output(field: Any, numbers: Any, variable: Any) -> Output:
    numbers = numbers.toarray() if scipy.sparse.issparse(numbers) else numbers
    return Output(field=field, indices=np.reshape(numbers, variable.shape, order="F"))


def _primal_outputs(reduced: _Reduced, problem: Any) -> dict[int, Output]:
    """The variables by their ids, from CVXPY's maps applied to x = (1, 2, 3, …)."""
    found = reduced.program.split_solution(np.arange(1.0, reduced.program.x.size + 1))
    for reduction in reversed(reduced.reductions):
        if isinstance(reduction, Dgp2Dcp):
            found = {old: found[new] for old, (new,) in reduction.var_id_map.items()}
        else:
            found = reduction.var_forward(found)
    return {v.id: _output("x", found[v.id], v) for v in problem.variables() if v.id in found}


def _dual_outputs(reduced: _Reduced, problem: Any, variables: Sequence[Any]) -> dict[int, Output]:
    """The same for the dual variables that are asked for, with y and z numbered from 1."""
    asked = [c for c in problem.constraints if any(_among(d, variables) for d in c.dual_variables)]
    if not asked:
        return {}
    program, equalities = reduced.program, reduced.program.cone_dims.zero
    # Only for a conic solver does CVXPY turn the equations round, so that their y is its own.
    y = np.arange(1.0, equalities + 1) * (1 if program.formatted else -1)
    numbers = np.append(y, np.arange(1.0, program.constr_size - equalities + 1))
    pieces = np.split(numbers, np.cumsum([each.size for each in program.constraints]))
    duals = {each.id: piece for each, piece in zip(program.constraints, pieces, strict=False)}
    solution = Solution(cp.OPTIMAL, 0.0, {program.x.id: np.zeros(program.x.size)}, duals, {})
    for reduction, inverse in zip(reduced.reductions[::-1], reduced.inverses[::-1], strict=True):
        solution = reduction.invert(solution, inverse)
    outputs = {}
    for constraint in asked:
        # The copy sorts the numbers into its dual variables, and the user's keep their values.
        copy = constraint.copy()
        if constraint.id in solution.dual_vars:
            copy.save_dual_value(solution.dual_vars[constraint.id])
        field = "y" if isinstance(constraint, Equality | Zero) else "z"
        for dual, filled in zip(constraint.dual_variables, copy.dual_variables, strict=True):
            if filled.value is None:
                raise ValueError(f"CVXPY does not recover the dual variables of {constraint}.")
            outputs[dual.id] = _output(field, filled.value, dual)
    return outputs


def _entries(tensor: Any, rows: int, sources: Int[np.ndarray, " columns"]) -> Entries:
    """A matrix, from a tensor of CVXPY's with a row for each entry in column-major order."""
    tensor = scipy.sparse.coo_array((1, 1) if tensor is None else tensor)
    column, row = np.divmod(tensor.coords[0].astype(np.int64), max(rows, 1))
    return Entries(row, column, sources[tensor.coords[1]], tensor.data).select(tensor.data != 0)


def _arrays(
    program: Any, sources: Int[np.ndarray, " columns"], end: int, outputs: list[Output]
) -> tuple[dict[str, Terms], Cones | None, list[Output], Rotation | None]:
    """The solver's arguments and cones, the outputs in its numbering, and the cones' rotation.

    CVXPY has Cx + d = 0 in the first rows and Cx + d in the cones in the rest, so (A, b) and (G, h)
    are the two blocks of rows of (−C, d). Its q is followed by the objective's constant. The
    parameters' part of θ stops at `end`.
    """
    n, rows, sizes = program.x.size, program.constr_size, program.cone_dims
    P, q = _entries(program.P, n, sources), _entries(program.q, n + 1, sources)
    C, arrays, cones = _entries(program.A, rows, sources), {}, None
    in_x, in_A = np.ones(n, bool), np.arange(rows) < sizes.zero
    in_G, rotation = ~in_A, None
    if sizes.soc or sizes.exp:
        cones = Cones(int(sizes.nonneg), tuple(map(int, sizes.soc)), int(sizes.exp))
        kept_rows = np.append(in_A[in_A], _is_read(outputs, "z", rows - sizes.zero))
        kept_columns = _is_read(outputs, "x", n) | np.isin(
            np.arange(n), np.r_[P.row, P.column, q.row]
        )
        C, remain, in_x, lb, ub = presolve(C, sizes.zero, cones, kept_rows, kept_columns)
        lower, upper = constant_vector(lb), constant_vector(ub)
        if turned := rotated(C, lb, ub, cones, kept_rows, kept_columns, end):
            C, upper, rotation = turned.entries, turned.upper, _rotation(turned)
        in_G &= remain
        cones = dataclasses.replace(cones, nonnegative=cones.nonnegative - int((~remain).sum()))
        for name, bound, absent in ("lb", lower, -np.inf), ("ub", upper, np.inf):
            if (bound.value != absent).any():
                arrays[name] = _block(bound, in_x)
    few = len(C.value) + len(P.value) < _DENSE_FRACTION * n * (n + rows)
    sparse = cones is not None or (n > _MAX_DENSE_VARIABLES and few)
    if cones is None or len(P.value):
        arrays["P"] = _block(P, in_x, in_x, sparse)
    arrays["q"] = _block(q, np.append(in_x, False))
    arrays["constant"] = _block(q, np.arange(n + 1) == n)
    d, minus_C = C.select(C.column == n), C._replace(value=-C.value).select(C.column < n)
    for matrix, vector, chosen in ("G", "h", in_G), ("A", "b", in_A):
        arrays[matrix], arrays[vector] = _block(minus_C, chosen, in_x, sparse), _block(d, chosen)
    remaining = {"x": in_x, "y": in_A[: sizes.zero], "z": in_G[sizes.zero :]}
    outputs = [_renumbered(each, remaining[each["field"]]) for each in outputs]
    return arrays, cones, outputs, rotation


def _rotation(turned: Rotated) -> Rotation:
    sizes = np.ones(len(turned.size_sides), bool)
    return Rotation(
        terms=_block(turned.terms, np.ones(len(turned.term_sides), bool)),
        term_sides=turned.term_sides.astype(np.int32),
        numerators=_block(turned.numerators, sizes),
        denominators=_block(turned.denominators, sizes),
        size_sides=turned.size_sides.astype(np.int32),
    )


def _block(
    entries: Entries, rows: Mask, columns: Mask | None = None, sparse: bool = False
) -> Terms:
    """Some rows and columns of a matrix or, without `columns`, some entries of a vector."""
    masks = [rows] if columns is None else [rows, columns]
    entries = entries.select(rows[entries.row] & (columns is None or columns[entries.column]))
    axes = zip(masks, (entries.row, entries.column), strict=False)
    return Terms(
        shape=tuple(int(mask.sum()) for mask in masks),
        sparse=sparse,
        indices=np.array([(np.cumsum(mask) - 1)[at] for mask, at in axes]),
        sources=entries.source,
        coefficients=entries.value,
    )


def _is_read(outputs: list[Output], field: str, size: int) -> Mask:
    """The entries of a field of the solution that some output selects."""
    read = np.zeros(size + 1, bool)
    for indices in (each["indices"] for each in outputs if each["field"] == field):
        read[abs(indices.real).astype(int)] = read[abs(indices.imag).astype(int)] = True
    return read[1:]


def _renumbered(output: Output, remaining: Mask) -> Output:
    """The output, once the entries of its field that do not remain are gone."""
    numbers, old = np.append(0, np.cumsum(remaining)), output["indices"]
    real, imaginary = (np.sign(v) * numbers[abs(v).astype(int)] for v in (old.real, old.imag))
    new = real + 1j * imaginary if np.iscomplexobj(old) else real
    return Output(field=output["field"], indices=np.asarray(new))
