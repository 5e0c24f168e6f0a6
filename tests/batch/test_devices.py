"""Several devices and processes. A solve needs no communication between them."""

import re
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from reference import close, complementary, definite

from jaxhlcp import Cones, solve_conic, solve_contact, solve_lcp, solve_mcp, solve_qp

SPLIT = PartitionSpec("batch")


def mesh_of(kind, count=None):
    devices = jax.devices("cpu")[:count]
    return jax.make_mesh((len(devices),), ("batch",), (kind,), devices=devices)


def problem(rng):
    """A shared M, loads, the solutions, and the gradient of their sum for M."""
    M, (x, s) = definite(rng, (), 5), complementary(rng, (32, 5))
    free = (x > 0)[..., None]
    y = free * np.linalg.solve(np.where(free, M, np.eye(5)).mT, np.ones((32, 5, 1)))
    return M, s - x @ M.T, x, -y[..., 0].T @ x


def run(function, M, q):
    """x, the gradient of its sum for M, and the results of all collective operations."""

    def both(M, q):
        x, pullback = jax.vjp(lambda M: function(M, q), M)
        return x, pullback(0 * x + 1)[0]

    program = jax.jit(both).lower(M, q).compile()
    collectives = r"= (.+) (?:all-reduce|all-gather|all-to-all|collective-\w+|reduce-scatter)"
    return *program(M, q), [
        re.sub(r"{.*?}", "", shape) for shape in re.findall(collectives, program.as_text())
    ]


def assert_one_sum(collectives):
    assert collectives in ([[]] if jax.device_count() == 1 else []) + [["f64[5,5]"], ["f64[1,5,5]"]]


def test_shard_map_with_its_default_checks(rng, method):
    M, q, x, gradient = problem(rng)
    function = jax.shard_map(
        lambda M, q: solve_lcp(M, q, method=method).x,
        mesh=mesh_of(AxisType.Auto),
        in_specs=(PartitionSpec(), SPLIT),
        out_specs=SPLIT,
    )
    found, of_M, collectives = run(function, M, q)
    close(found, x)
    close(of_M, gradient)
    assert_one_sum(collectives)


def as_contact(M, q):
    """Without friction, and with a tangent that nothing moves."""
    W = jax.numpy.kron(M, np.diag([1.0, 0]))
    return solve_contact(W, jax.numpy.kron(q, np.array([[1.0, 0]])), np.zeros(5)).x[:, ::2]


def as_function(M, q):
    return jax.vmap(lambda q: solve_mcp(lambda x, q: M @ x + q, np.ones(5), q).x)(q)


def as_cones(M, q):
    """A QP with x ≥ 0 in second-order cones of two sizes. It reads M's symmetric part."""
    G, cones = -np.eye(6, 5), Cones(second_order=(1, 1, 1, 1, 2))
    return solve_conic(M, q, G, np.zeros(6), cones=cones).x


@pytest.mark.parametrize("form", [as_contact, as_cones, as_function])
def test_the_other_forms_under_shard_map(rng, form):
    M, q, x, gradient = problem(rng)
    places = {
        "mesh": mesh_of(AxisType.Auto),
        "in_specs": (PartitionSpec(), SPLIT),
        "out_specs": SPLIT,
    }
    found, of_M, _ = run(jax.shard_map(form, **places, check_vma=form is not as_function), M, q)
    close(found, x)
    close(of_M, (gradient + gradient.T) / 2 if form is as_cones else gradient)
    if form is as_function:
        with pytest.raises(TypeError, match="check_vma=False"):
            run(jax.shard_map(form, **places), M, q)


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_a_function_of_sharded_inputs(rng, kind):
    M, q, x, _ = problem(rng)
    with jax.set_mesh(mesh := mesh_of(kind)):
        q = jax.device_put(q, NamedSharding(mesh, SPLIT))
        slope = jax.jit(jax.grad(lambda scale: as_function(M, scale * q).sum()))(1.0)
    close(slope, x.sum())


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
@pytest.mark.parametrize("mapped", [False, True])
def test_sharded_inputs(rng, kind, mapped):
    M, q, x, gradient = problem(rng)
    mesh = mesh_of(kind)
    function = jax.vmap(solve_lcp, (None, 0)) if mapped else solve_lcp
    with jax.set_mesh(mesh):
        q = jax.device_put(q, NamedSharding(mesh, SPLIT))
        found, of_M, collectives = run(lambda M, q: function(M, q).x, M, q)
    close(found, x)
    close(of_M, gradient)
    assert jax.device_count() == 1 or found.sharding.spec[0] == "batch"
    assert_one_sum(collectives)


@pytest.mark.parametrize("mapped", [False, True])
def test_an_explicit_mesh_of_one_device(rng, method, mapped):
    (M, q, x, gradient), mesh = problem(rng), mesh_of(AxisType.Explicit, 1)

    def function(M, q):
        return solve_lcp(M, q, method=method).x

    with jax.set_mesh(mesh):
        q = jax.device_put(q, NamedSharding(mesh, SPLIT))
        found, of_M, _ = run(jax.vmap(function, (None, 0)) if mapped else function, M, q)
    close(found, x)
    close(of_M, gradient)


def test_a_sharded_qp_with_shared_constraints(rng):
    mesh, target = mesh_of(AxisType.Explicit), rng.standard_normal((8, 3))

    def total(q, ub):
        sol = solve_qp(np.eye(3), q, np.ones(3), 9.0, ub=ub)
        return sol.x.sum(), sol.x

    with jax.set_mesh(mesh):
        q = jax.device_put(-target, NamedSharding(mesh, SPLIT))
        of_ub, x = jax.grad(total, 1, has_aux=True)(q, 0.5)
    close(x, target.clip(max=0.5))
    close(of_ub, (target > 0.5).sum())


WORKER = """
import sys
import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
import jaxhlcp

address, rank = sys.argv[1], int(sys.argv[2])
jax.config.update("jax_platforms", "cpu")
jax.distributed.initialize(
    address, 2, rank, coordinator_bind_address=address, cluster_detection_method="deactivate"
)
mesh = jax.make_mesh((2,), ("batch",), (jax.sharding.AxisType.Auto,))
mine = -np.full((3, 2), rank + 1, np.float32)
q = jax.make_array_from_process_local_data(NamedSharding(mesh, PartitionSpec("batch")), mine)
total = lambda m, q: jaxhlcp.solve_lcp(m * np.eye(2, dtype=np.float32), q).x.sum()
np.save(sys.argv[3], jax.jit(jax.value_and_grad(total))(2.0, q))
"""


def test_two_processes_on_loopback(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    workers = [
        subprocess.Popen([sys.executable, "-c", WORKER, address, rank, tmp_path / rank])
        for rank in "01"
    ]
    try:
        assert [worker.wait(timeout=240) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()
    # Σx = 18/m.
    for rank in "01":
        close(np.load(tmp_path / f"{rank}.npy"), [9, -4.5], 1e-5)
