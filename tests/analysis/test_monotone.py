"""`is_monotone`, `handicap` and `strongly_monotone`, on matrices whose answers are known."""

import numpy as np
import pytest
from reference import close, csizmadia, definite

from jaxhlcp import handicap, is_monotone, strongly_monotone


def test_is_monotone_ignores_how_the_rows_are_mixed(rng):
    M, T = definite(rng, (20,), 5, skew=3), rng.standard_normal((20, 5, 5))
    least = np.linalg.eigvalsh(M + M.mT)[:, :1, None] / 2
    for shift, expected in (0.0, True), (1e-4, False):
        edge = M - (least + shift) * np.eye(5)
        assert (is_monotone(edge) == expected).all()
        assert (is_monotone(T @ edge, -T, tol=1e-10) == expected).all()


def test_is_monotone_on_pairs_without_an_lcp():
    assert is_monotone(np.diag([1, 0]), np.diag([0, 1]))
    assert not is_monotone(np.diag([1, 0]), np.diag([-1, 0]))
    assert not is_monotone(np.full((2, 2), np.nan))


@pytest.mark.parametrize(
    ("M", "kappa"),
    [
        (np.array([[1.0, 1], [-1, 0]]), 0),
        *[(np.array([[1.0, a], [0, 1]]), (a**2 / 4 - 1) / 4) for a in (3, 10)],
    ],
)
def test_the_bounds_meet_at_a_known_handicap(rng, M, kappa):
    T = rng.standard_normal((2, 2))
    lower, upper, (u, v) = handicap(T @ M, -T)
    close([lower, upper], kappa, 1e-4)
    close(M @ u, v)


@pytest.mark.parametrize("n", [4, 6, 8])
def test_csizmadias_handicap_grows_exponentially(n):
    lower, upper, (u, v) = handicap(csizmadia(n))
    assert 2.0 ** (2 * n - 8) - 0.25 <= lower * (1 + 1e-4)
    assert lower <= upper
    close(csizmadia(n) @ u, v)
    close(-(u * v).clip(max=0).sum() / (u * v).clip(min=0).sum() / (1 + 4 * lower), 1, 1e-6)


def test_a_matrix_that_is_not_sufficient():
    lower, _, (u, v) = handicap([[1, 2], [2, 1]])
    assert lower == np.inf
    assert (u * v).max() <= 1e-12
    with pytest.raises(ValueError, match="1 to 16 rows"):
        handicap(np.eye(17))


def test_strongly_monotone_keeps_its_modulus(rng):
    M = np.asarray(strongly_monotone(10 * rng.standard_normal((50, 6, 6)), modulus=0.5))
    assert np.linalg.eigvalsh(M + M.mT).min() / 2 >= 0.5 - 1e-10
