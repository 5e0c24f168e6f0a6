"""The solvers on tensors. `gradcheck` compares with finite differences."""

import dataclasses
import gc

import jax
import numpy as np
import pytest
import scipy.sparse
from reference import close, definite, planted_contact, planted_hlcp, planted_lcp, planted_qp

import jaxhlcp
from jaxhlcp import QPSolution, SolveError, Status

torch = pytest.importorskip("torch")
solvers = jaxhlcp.torch


@pytest.fixture(autouse=True)
def _without_float64_in_jax():
    jax.config.update("jax_enable_x64", False)
    yield
    assert not jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", True)


def tensors(*arrays):
    return [torch.tensor(each, requires_grad=True) for each in arrays]


def test_a_qp(rng, method):
    given, planted = planted_qp(rng, (2,), 4, 2, 1, bounds=False)

    def fields(*data):
        sol = solvers.solve_qp(*data, method=method)
        return sol.x, sol.y, sol.z, sol.objective

    data = tensors(*given.values())
    sol = solvers.solve_qp(*data, method=method)
    assert isinstance(sol, QPSolution)
    for field in dataclasses.fields(sol):
        assert field.name in ("history", "error") or torch.is_tensor(getattr(sol, field.name))
    assert sol.success.tolist() == [True, True]
    assert sol.x.dtype == torch.float64
    close(sol.x.detach(), planted["x"], 1e-12)
    assert torch.autograd.gradcheck(fields, data)


@pytest.mark.parametrize("name", ["solve", "solve_lcp", "solve_lp", "solve_contact"])
def test_the_other_forms(rng, name):
    given = {
        "solve": planted_hlcp(rng, (2,), 3)[0],
        "solve_lcp": (*planted_lcp(rng, (2,), 3)[0], -rng.random(3), np.array(0.7)),
        "solve_lp": (
            rng.random(2),
            np.r_[-definite(rng, (), 2), np.eye(2), -np.eye(2)],
            1 + rng.random(6),
        ),
        "solve_contact": planted_contact(rng, (), 3)[0],
    }[name]
    solver = getattr(solvers, name)
    assert solver(*tensors(*given)).success.all()
    assert torch.autograd.gradcheck(lambda *data: solver(*data).x, tensors(*given))


def test_second_derivatives_with_smoothing(rng):
    def x(M, q, mu):
        return solvers.solve_lcp(M, q, smoothing=mu).x

    assert torch.autograd.gradgradcheck(x, tensors(*planted_lcp(rng, (), 2)[0], 0.1 * np.ones(())))


def test_strided_broadcast_and_mixed_inputs(rng):
    (M, q), x, _ = planted_lcp(rng, (), 4)
    flipped, padded = tensors(M.T.copy(), np.r_[0, np.repeat(q, 2)])
    sol = solvers.solve_lcp(flipped.T.expand(3, 4, 4), padded[1::2], lb=torch.zeros(4).int())
    close(sol.x.detach(), x)
    sol.x.sum().backward()
    free = np.flatnonzero(x)
    close(padded.grad[1::2][free], -3 * np.linalg.inv(M[free][:, free]).sum(0))
    assert not padded.grad[::2].any()
    close(solvers.solve_lcp(M, torch.tensor(np.r_[0, q])[1:]).x, x)

    narrow = torch.tensor(q, dtype=torch.float32, requires_grad=True)
    wide = solvers.solve_lcp(torch.tensor(M), narrow).x
    wide.sum().backward()
    assert (wide.dtype, narrow.grad.dtype) == (torch.float64, torch.float32)
    for kind in torch.float32, torch.bfloat16, torch.int64:
        x = solvers.solve_lcp([[2]], torch.tensor([-1], dtype=kind)).x
        assert (x.dtype, x.item()) == (torch.float32, 0.5)


def test_no_copy_is_made_of_a_contiguous_tensor():
    from jaxhlcp._bridges.autograd import _to_jax

    tensor = torch.ones(8, 8)
    assert _to_jax(tensor).unsafe_buffer_pointer() == tensor.data_ptr()


def test_an_input_that_is_overwritten_is_noticed():
    M, q = torch.eye(2), -torch.ones(2, requires_grad=True)
    x = solvers.solve_lcp(M, q).x
    M *= 2
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        x.sum().backward()


@pytest.mark.filterwarnings("ignore:Sparse")
def test_sparse_matrices(rng):
    (M, q), x, _ = planted_lcp(rng, (), 3)
    close(solvers.solve_lcp(scipy.sparse.csr_array(M), torch.tensor(q)).x, x, 1e-12)
    close(solvers.solve_lcp(torch.tensor(M).to_sparse_csr(), q).x, x, 1e-12)
    assert torch.autograd.gradcheck(lambda M: solvers.solve_lcp(M.to_sparse(), q).x, tensors(M))


def test_a_warm_start_a_failure_and_throw(rng):
    (M, q), x, _ = planted_lcp(rng, (2,), 3)
    q[0, 0] = np.nan
    M, q = tensors(M, q)
    sol = solvers.solve_lcp(M, q, init=solvers.solve_lcp(M, q))
    assert sol.status.tolist() == [Status.INVALID_INPUT, Status.SOLVED]
    close(sol.x[1].detach(), x[1])
    sol.x.sum().backward()
    assert not M.grad[0].any()
    with pytest.raises(SolveError, match="index 0 has status INVALID_INPUT"):
        solvers.solve_lcp(M, q, throw=True)
    twins = solvers.solve_lcp(*tensors(np.ones((2, 2)), -np.ones(2)), smoothing=0, throw=True)
    with pytest.raises(SolveError, match="not unique"):
        twins.x[twins.x.argmax()].backward()


def squared_norm(q):
    """With q = (−1, −1), x is (1, 1) / 3 and the gradient is −(2, 2) / 9."""
    return (solvers.solve_lcp(torch.tensor([[2.0, 1], [1, 2]]), q).x ** 2).sum()


def test_backward_frees_the_pullback_unless_the_graph_is_retained():
    def live():
        gc.collect()
        return len(jax.live_arrays())

    q, losses, counts = torch.full((2,), -1.0, requires_grad=True), [], []
    for _ in range(3):
        losses.append(squared_norm(q))
        losses[-1].backward(retain_graph=True)
        retained = live()
        losses[-1].backward()
        counts.append(live())
    assert counts[0] == counts[-1] < retained
    close(q.grad, -6 * 2 / 9, 1e-5)
    with pytest.raises(RuntimeError, match="second time"):
        losses[-1].backward()


@pytest.mark.parametrize("how", ["compile", "compile backward too", "checkpoint", "copying hooks"])
def test_within_other_tools_of_pytorch(how):
    from torch.utils.checkpoint import checkpoint

    q = torch.full((2,), -1.0, requires_grad=True)
    if how == "compile":
        torch.compile(squared_norm, backend="aot_eager")(q).backward()
    elif how == "compile backward too":
        torch.compile(lambda: squared_norm(q).backward(), backend="eager")()
    elif how == "checkpoint":
        checkpoint(squared_norm, q, use_reentrant=False).backward()
    else:
        with torch.autograd.graph.saved_tensors_hooks(torch.clone, lambda saved: saved):
            squared_norm(q).backward()
    close(q.grad, -2 / 9, 1e-5)


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_worker_raises_instead_of_hanging():
    squared_norm(-torch.ones(2))
    loader = torch.utils.data.DataLoader(
        -torch.ones(1, 2),
        batch_size=None,
        collate_fn=squared_norm,
        num_workers=1,
        multiprocessing_context="fork",
        timeout=60,
    )
    with pytest.raises(RuntimeError, match='multiprocessing_context="spawn"'):
        list(loader)


def test_a_big_endian_array_counts_towards_the_dtype():
    x = solvers.solve_lcp(np.array([[2]], ">f8"), -torch.ones(1)).x
    assert (x.dtype, x.item()) == (torch.float64, 0.5)


def test_bad_arguments():
    with pytest.raises(ValueError, match="q must have shape"):
        solvers.solve_lcp(torch.eye(2), torch.ones(3))
    with pytest.raises(TypeError, match=r"torch\.stack"):
        solvers.solve_lcp(torch.eye(1), [torch.ones(())])
    with pytest.raises(TypeError, match="real numbers"):
        solvers.solve_lcp(torch.eye(1), torch.ones(1) * 1j)


def test_a_network_learns_through_a_projection():
    """Its outputs are projected onto the simplex, and so are the teacher's."""
    torch.manual_seed(0)
    features, teacher = torch.randn(128, 4), 0.3 * torch.randn(4, 3)
    network = torch.nn.Sequential(torch.nn.Linear(4, 16), torch.nn.Tanh(), torch.nn.Linear(16, 3))

    def projected(scores):
        return solvers.solve_qp(torch.eye(3), -scores, A=torch.ones(3), b=1, lb=0).x

    targets, optimizer = projected(features @ teacher), torch.optim.Adam(network.parameters(), 0.01)
    losses = []
    for _ in range(200):
        optimizer.zero_grad()
        losses.append(((projected(network(features)) - targets) ** 2).mean())
        losses[-1].backward()
        optimizer.step()
    assert losses[-1] < 0.01 * losses[0]


def test_a_start_is_no_part_of_the_graph():
    M, (q,) = np.diag([2.0, 4]), tensors([-2.0, -4])
    x, kept = torch.zeros(2), torch.zeros(2)
    for _ in range(2):
        x = solvers.solve_lcp(M, q, init=x).x
        x.sum().backward()
    loss = solvers.solve_lcp(M, q, init=kept).x.sum()
    kept.copy_(x.detach())
    loss.backward()
    close(q.grad, [-3 / 2, -3 / 4])
    starts = 3 * [[1.0, 1.0]]
    x = solvers.solve_lcp(M.astype(np.longdouble), [-2, -4], init=starts).x
    assert x.dtype == torch.float64
    close(x.numpy(), np.array(starts))
    with pytest.raises(TypeError, match="tensor with a gradient"):
        jaxhlcp.Sparse(q, [0, 1], [0, 1], (2, 2))
