"""jaxlib can deadlock when LAPACK calls run side by side, so each must need the one before."""

import jax
import numpy as np
import pytest
from jax.extend.core import Var, jaxprs_in_params

from jaxhlcp import (
    Adaptive,
    Banded,
    Feasible,
    HighOrder,
    ShortStep,
    solve,
    solve_contact,
    solve_lcp,
    solve_qp,
)
from jaxhlcp._batch import platforms

LAPACK = {"lu", "cholesky", "triangular_solve"}
LOOP = HighOrder(native=False)
M, v, G, h = np.ones((3, 8, 8)), np.ones((3, 8)), np.ones((3, 20, 8)), np.ones((3, 20))
band = Banded(np.ones((3, 5, 40)), lower=2, upper=2)


def calls_lapack(jaxpr):
    """Whether it does. Fails if a call does not depend on the one before it."""
    count, latest = 0, {}
    for equation in jaxpr.eqns:
        inner = [calls_lapack(each) for each in jaxprs_in_params(equation.params)]
        seen = max((latest.get(x, 0) for x in equation.invars if isinstance(x, Var)), default=0)
        if equation.primitive.name in LAPACK or any(inner):
            assert seen == count, f"this {equation.primitive} need not wait"
            seen = count = count + 1
        latest.update(dict.fromkeys(equation.outvars, seen))
    return count > 0


@pytest.mark.parametrize(
    ("function", "arguments", "keywords"),
    [
        (solve, (M, M, v), {"method": LOOP}),
        (solve_qp, (M, v, G, h), {"method": LOOP}),
        (solve_contact, (np.eye(6), np.ones((3, 6)), np.ones(2)), {"method": LOOP}),
        (solve_lcp, (band, np.ones((3, 40))), {}),
        (solve_lcp, (M, v), {"method": Adaptive()}),
        (solve_lcp, (M, v), {"method": ShortStep()}),
        (solve_lcp, (M, v), {"method": Feasible(), "init": (v, v)}),
    ],
)
def test_the_calls_of_a_value_and_gradient_form_a_chain(monkeypatch, function, arguments, keywords):
    # Trace now what would wait for the lowering.
    monkeypatch.setattr(
        platforms._deferred, "bind", lambda *leaves, function, count: function(*leaves)
    )
    jax.clear_caches()
    gradient = jax.grad(lambda *arguments: function(*arguments, **keywords).x.sum())
    assert calls_lapack(jax.make_jaxpr(gradient)(*arguments).jaxpr)
