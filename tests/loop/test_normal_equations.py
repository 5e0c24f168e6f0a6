"""The two ways to solve with a QP's normal equations, and the first pass as a GPU makes it."""

import jax
import numpy as np
import pytest
from reference import close, definite

from jaxhlcp import HighOrder, solve_qp
from jaxhlcp._backends.loop import passes
from jaxhlcp._matrices.dense import Dense
from jaxhlcp._matrices.kkt.matrix import KKT
from jaxhlcp._matrices.kkt.normal_equations import NormalEquations
from jaxhlcp._matrices.operator import MinusIdentity
from jaxhlcp._matrices.pencil import Pencil, Scaling, System, Weights


@pytest.mark.parametrize("on_cpu", [False, True])
def test_a_solve_agrees_with_the_assembled_matrix(rng, on_cpu):
    P, C = definite(rng, (3,), 9), rng.normal(size=(1, 7, 9))
    d, w = rng.uniform(0.2, 0.8, (2, 3, 16))
    # One variable and one multiplier are held on their bounds.
    w[:, [0, 10]] = 0
    rhs = rng.normal(size=(3, 16))

    @jax.jit
    def solve(P, C, d, w, rhs):
        Q = NormalEquations.of(KKT(Dense(P), Dense(C[:, :5]), Dense(C[:, 5:])), on_cpu)
        pencil = Pencil(System(Q, MinusIdentity(), Scaling(d / 4, 4 * d, 4 / d)), Weights(w, 1 - w))
        assert Q.inverted != on_cpu
        u = Q.factor(pencil)(rhs)
        return u, pencil.times(u)

    u, product = solve(P, C, d, w, rhs)
    M = np.array([np.block([[each, C[0].T], [-C[0], np.zeros((7, 7))]]) for each in P])
    K = d[:, :, None] * M * (d * w)[:, None] + (1 - w)[:, None] * np.eye(16)
    close(u, np.linalg.solve(K, rhs[..., None])[..., 0], 1e-10)
    close(product, rhs, 1e-10)


def test_the_first_pass_of_a_gpu_finds_planted_solutions(rng, monkeypatch):
    monkeypatch.setattr(passes, "by_platform", lambda on_cpu, elsewhere: elsewhere())
    P, G, x = definite(rng, (33,), 5), rng.normal(size=(33, 9, 5)), rng.normal(size=(33, 5))
    z = rng.uniform(0.5, 1, (33, 9)) * (np.arange(9) < 3)
    q, h = -np.einsum("bij,bj->bi", P, x) - np.einsum("bij,bi->bj", G, z), z == 0
    h = h + np.einsum("bij,bj->bi", G, x)
    data = (each.astype(np.float32) for each in (P, q, G, h))
    sol = solve_qp(*data, method=HighOrder(native=False, second_pass=False))
    assert sol.success.all()
    close(sol.x, x, 1e-4)
