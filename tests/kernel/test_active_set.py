"""The active-set method and the derivative from its active constraints, in each layout."""

import jax
import numpy as np
import pytest
from reference import close, complementary, definite, planted_box

from jaxhlcp import HighOrder, Status, solve_lp, solve_qp
from jaxhlcp._backends.kernel import attributes
from jaxhlcp._backends.stage import Stage

pytestmark = pytest.mark.usefixtures("kernel")
NATIVE = HighOrder(native=True)
# A batch that fills no whole number of registers. The last size lies within them.
BATCH, SIZES = 21, [(1, 2, 0), (9, 5, 1), (42, 19, 2)]
both_types = pytest.mark.parametrize(("dtype", "tol"), [(np.float64, 1e-8), (np.float32, 2e-3)])


def planted(rng, n, m, p, shared):
    """A QP whose active constraints are independent, its x, and their normals."""
    own = () if shared else (BATCH,)
    P, G, A = definite(rng, own, n), rng.normal(size=(*own, m, n)), rng.normal(size=(*own, p, n))
    (lb, ub, x, s), (z, slack) = planted_box(rng, (BATCH, n)), complementary(rng, (BATCH, m))
    free, inactive = np.arange(n) >= n // 3, np.cumsum(z > 0, 1) > max(n // 3, 1)
    lb, ub, s = np.where(free, x - 1, lb), np.where(free, np.inf, ub), np.where(free, 0, s)
    z, slack = np.where(inactive, 0, z), np.where(inactive, 1, slack)
    q = s - np.matvec(P, x) - np.vecmat(z, G) - A.sum(-2)
    # A skew part of P changes nothing.
    given = {"P": P + np.tri(n) - np.tri(n).T, "q": q, "G": G, "h": np.matvec(G, x) + slack}
    given |= {"A": A, "b": np.matvec(A, x), "lb": lb, "ub": ub}
    rows = (z > 0)[..., None] * G, A + np.zeros((BATCH, 1, 1)), (s != 0)[..., None] * np.eye(n)
    return given, x, P, np.concatenate(rows, 1)


@both_types
@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("sizes", SIZES)
def test_solutions_and_both_modes_beside_nan(rng, sizes, shared, dtype, tol):
    given, x, P, C = planted(rng, *sizes, shared)
    given["q"][2, 0], good = np.nan, np.arange(BATCH) != 2
    given = {name: array.astype(dtype) for name, array in given.items()}

    def x_of(q, h):
        return solve_qp(**given | {"q": q, "h": h}, method=NATIVE, autodiff="forward").x

    sol = solve_qp(**given, method=NATIVE)
    np.testing.assert_array_equal(sol.success, good)
    assert (np.asarray(sol._stage)[good] == Stage.ACTIVE_SET).all()
    close(sol.x[good], x[good], tol)

    # With the active normals C, dx = −Z·dq + Y·dh.
    inverse, m = np.linalg.inv(P), sizes[1]
    Y = inverse @ C.mT @ np.linalg.pinv(C @ inverse @ C.mT, hermitian=True, rtol=1e-12)
    Z, Y = inverse - Y @ C @ inverse, Y[..., :m]
    dq, dh = (rng.normal(size=given[name].shape).astype(dtype) for name in "qh")
    point, kept = (given["q"], given["h"]), good[:, None]
    close(jax.jvp(x_of, point, (dq, dh))[1], kept * (np.matvec(Y, dh) - np.matvec(Z, dq)), 10 * tol)
    by_q, by_h = jax.vjp(x_of, *point)[1](dq)
    close(by_q, kept * -np.matvec(Z, dq), 10 * tol)
    close(by_h, kept * np.vecmat(dq, Y), 10 * tol)


@both_types
def test_the_active_constraints_suffice_where_the_sizes_fill_no_registers(
    rng, monkeypatch, dtype, tol
):
    """Without passes of refinement, the general solve could give no derivative."""
    usual = attributes._for_this_call
    monkeypatch.setattr(
        attributes, "_for_this_call", lambda *given: usual(*given) | {"refinement_passes": 0}
    )
    given, _, P, C = planted(rng, 43, 19, 2, shared=True)
    given = {name: array.astype(dtype) for name, array in given.items()}
    dq = rng.normal(size=given["q"].shape).astype(dtype)
    dq[0] = np.nan
    pullback = jax.vjp(lambda q: solve_qp(**given | {"q": q}, method=NATIVE).x, given["q"])[1]
    free = np.eye(43) - np.linalg.pinv(C) @ C
    Z = np.linalg.pinv(free @ P @ free, hermitian=True, rtol=1e-10)
    close(pullback(dq)[0][1:], -np.matvec(Z, dq)[1:], 10 * tol)


@both_types
def test_lps_side_by_side_with_every_outcome(rng, dtype, tol):
    """Each is a box that has been turned, so its x is a corner. Some lose a side, or cross two."""
    R, c = np.linalg.qr(rng.normal(size=(BATCH, 3, 3)))[0], rng.normal(size=(BATCH, 3))
    G, h, signs = np.concatenate([R, -R], 1), np.ones((BATCH, 6)), np.sign(np.matvec(R, c))
    h[1, 0], h[4] = -2, np.inf
    c, G, h = (array.astype(dtype) for array in (c, G, h))

    def total(h):
        sol = solve_lp(c, G, h, method=NATIVE)
        return (sol.x * c).sum(), sol

    slope, sol = jax.grad(total, has_aux=True)(h)
    expected = np.zeros(BATCH)
    expected[1], expected[4] = Status.INFEASIBLE, Status.UNBOUNDED
    np.testing.assert_array_equal(sol.status, expected)
    good, along = expected == 0, np.matvec(R, c)
    close(sol.x[good], -np.vecmat(signs, R)[good], tol)
    close(slope, good[:, None] * np.minimum(np.c_[along, -along], 0), tol)
    assert not sol.certificate[good].any()
    assert sol.certificate[~good].any(-1).all()
