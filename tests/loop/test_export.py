"""What accelerators are given, read from the lowered program."""

import re

import jax
import numpy as np
import pytest

from jaxhlcp import (
    Adaptive,
    Banded,
    Cones,
    HighOrder,
    solve,
    solve_conic,
    solve_contact,
    solve_lcp,
    solve_mcp,
    solve_qp,
)


def lcp(M, q, **keywords):
    return solve_lcp(M, q, **keywords)


def hlcp(M, q):
    return solve(M, M.mT, q, method=Adaptive())


def qp(M, q):
    return solve_qp(M, q, M, q, M[:, :1], q[:, :1], lb=-q, ub=q)


def tridiagonal(M, q):
    return solve_lcp(Banded(M[:, :3], lower=1, upper=1), q)


def banded(M, q):
    return solve_lcp(Banded(M[:, :4], lower=1, upper=2), q)


def contact(M, q):
    return solve_contact(M[:, 1:, 1:], q[:, 1:], q[:, :2])


def conic(M, q):
    return solve_conic(M, q, M, q, cones=Cones(second_order=(1, 3), exponential=1))


def mcp(M, q):
    return jax.vmap(lambda M, q: solve_mcp(lambda x, _: M @ x**3 + q, q, ub=2))(M, q)


def lowered(function, platforms, batch=3000, **keywords):
    both = jax.value_and_grad(lambda M, q: function(M, q, **keywords).x.sum(), (0, 1))
    shapes = (jax.ShapeDtypeStruct(shape, np.float32) for shape in [(batch, 7, 7), (batch, 7)])
    return jax.jit(both).trace(*shapes).lower(lowering_platforms=platforms).as_text()


@pytest.mark.parametrize("function", [lcp, hlcp, qp, tridiagonal, banded, contact, conic, mcp])
def test_cuda_gets_full_precision_and_no_callback(function):
    text = lowered(function, ("cuda",))
    targets = set(re.findall(r"custom_call @([\w.]+)", text))
    assert all(name.startswith(("cu", "mhlo.topk")) for name in targets), targets
    # Only the second pass, which takes a sixteenth of the batch at a time, is in float64.
    assert not re.search(r"<3000x[\dx]*f64>", text)
    assert all("HIGHEST" in line for line in text.split("\n") if "dot_general" in line)


@pytest.mark.parametrize("platform", ["cuda", "rocm", "tpu"])
def test_export(platform):
    forms = lcp, qp, contact, mcp
    both = jax.value_and_grad(lambda M, q: sum(each(M, q).x.sum() for each in forms), (0, 1))
    shapes = (jax.ShapeDtypeStruct(shape, np.float32) for shape in [(300, 7, 7), (300, 7)])
    text = jax.export.export(jax.jit(both), platforms=[platform])(*shapes).mlir_module()
    assert not re.search(r"custom_call @\w*(callback|lapack|jaxhlcp)", text)


@pytest.mark.parametrize("function", [lcp, qp, contact])
def test_a_tpu_gets_no_float64(function):
    assert not re.search(r"xf64>", lowered(function, ("tpu",)))


def test_cuda_gets_the_whole_batch_at_once_and_no_kernel():
    text = lowered(lcp, ("cuda",))
    factored = re.findall(r"@cusolver_getrf_ffi.*: \(tensor<(\d+)x", text)
    # The second pass takes a sixteenth at a time.
    assert set(factored) == {"3000", "188"}

    def operations(text):
        return re.findall(r"stablehlo\.(?:while|custom_call|dot_general|reduce)", text)

    assert operations(text) == operations(lowered(lcp, ("cuda",), method=HighOrder(native=False)))
    assert operations(text) == operations(lowered(lcp, ("cuda",), batch=40))


def test_chunk_size_bounds_what_cuda_factors():
    text = lowered(lcp, ("cuda",), chunk_size=500)
    assert set(re.findall(r"@cusolver_getrf_ffi.*: \(tensor<(\d+)x", text)) == {"500", "32"}


def test_cuda_factors_square_panels_and_pivots_tridiagonals():
    """jaxlib loops over the batch for other shapes, and by default takes no pivots."""
    shapes = re.findall(
        r"@cusolver_getrf_ffi.*: \(tensor<\d+x(\d+)x(\d+)x", lowered(banded, ("cuda",))
    )
    assert shapes
    assert all(rows == columns for rows, columns in shapes)
    targets = re.findall(
        r"custom_call @(\w*(?:gtsv|tridiagonal)\w*)", lowered(tridiagonal, ("cuda",))
    )
    assert targets
    assert all("perturbed" in name for name in targets)
    assert "lapack" not in lowered(tridiagonal, ("tpu",))
