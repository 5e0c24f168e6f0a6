"""Problems written in CVXPY, with the gradient for all parameters, beside cvxpylayers."""

import functools
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import jax
import numpy as np
from cvxpylayers.jax import CvxpyLayer

import jaxhlcp.cvxpy
from benchmarks import measure, problems

Model = tuple[cp.Problem, dict[cp.Parameter, np.ndarray], cp.Variable]
_BATCH = 64


def _lasso(rng: np.random.Generator) -> Model:
    x, A, b = cp.Variable(8), cp.Parameter((12, 8)), cp.Parameter(12)
    values = {each: rng.standard_normal((_BATCH, *each.shape)) for each in (A, b)}
    return cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) + cp.norm1(x))), values, x


def _simplex(rng: np.random.Generator) -> Model:
    x, scores = cp.Variable(30), cp.Parameter(30)
    problem = cp.Problem(
        cp.Minimize(cp.sum_squares(x) / 2 - scores @ x), [cp.sum(x) == 5, x >= 0, x <= 1]
    )
    return problem, {scores: rng.standard_normal((_BATCH, 30))}, x


def _denoising(rng: np.random.Generator) -> Model:
    x, signal = cp.Variable(200), cp.Parameter(200)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - signal) + cp.tv(x)))
    return problem, {signal: rng.standard_normal((_BATCH, 200))}, x


def _limited_risk(rng: np.random.Generator) -> Model:
    x, gain, factors = cp.Variable(16), cp.Parameter(16), cp.Parameter((16, 16))
    rules = [cp.norm(factors @ x) <= 0.4, cp.sum(x) <= 1, x >= 0]
    roots = np.eye(16) + rng.standard_normal((_BATCH, 16, 16)) / 8
    values = {factors: roots, gain: rng.standard_normal((_BATCH, 16))}
    return cp.Problem(cp.Maximize(gain @ x), rules), values, x


def _capped_softmax(rng: np.random.Generator) -> Model:
    x, scores = cp.Variable(16), cp.Parameter(16)
    problem = cp.Problem(cp.Maximize(scores @ x + cp.sum(cp.entr(x))), [cp.sum(x) == 1, x <= 0.15])
    return problem, {scores: rng.standard_normal((_BATCH, 16))}, x


def _value_and_gradient(solve: Callable[..., Any], values: list[np.ndarray]) -> tuple[Any, Any]:
    x, pullback = jax.vjp(solve, *values)
    return x, pullback(x)[-1]


def _by_clarabel(model: Model, index: int) -> np.ndarray:
    problem, values, x = model
    for parameter, value in values.items():
        parameter.value = value[index]
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-13, tol_gap_rel=1e-13, tol_feas=1e-13)
    return x.value


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print(measure.hardware())
    measure.header("problem", "layer", "µs per problem", "error of x", "difference of the gradient")
    for build in _lasso, _simplex, _denoising, _limited_risk, _capped_softmax:
        problem, values, x = model = build(np.random.default_rng(0))
        reference = np.array([_by_clarabel(model, index) for index in range(_BATCH)])
        given, ours = list(values.values()), jaxhlcp.cvxpy.layer(problem, list(values), [x])
        runs = {
            "jaxhlcp": jax.jit(
                functools.partial(_value_and_gradient, lambda *v, f=ours: f(*v)[0][0])
            )
        }
        for solver in "DIFFCP", "MOREAU":
            theirs = CvxpyLayer(problem, list(values), [x], solver=solver)
            run = functools.partial(_value_and_gradient, lambda *v, f=theirs: f(*v)[0])
            # The diffcp layer cannot run under `jit`.
            runs[f"cvxpylayers, {solver}"] = jax.jit(run) if solver == "MOREAU" else run
        jobs = {name: functools.partial(run, jax.device_put(given)) for name, run in runs.items()}
        found = {name: jax.device_get(job()) for name, job in jobs.items()}
        for name, seconds in measure.fastest(jobs, rounds=3).items():
            errors = map(problems.difference, found[name], (reference, found["jaxhlcp"][1]))
            measure.row((build.__name__[1:], name, 1e6 * seconds / _BATCH, *errors))


if __name__ == "__main__":
    main()
