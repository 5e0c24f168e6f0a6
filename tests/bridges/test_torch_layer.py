"""`CvxpyLayer` and `solve_conic` on tensors, against closed forms and finite differences."""

import copy
import pickle
import pickletools
import subprocess
import sys
import warnings

import cvxpy as cp
import numpy as np
import pytest
from reference import close

import jaxhlcp
from jaxhlcp import SolveError, Status

torch = pytest.importorskip("torch")
CvxpyLayer = jaxhlcp.torch.CvxpyLayer


def tensor(values):
    return torch.tensor(values, dtype=torch.float64, requires_grad=True)


def ball():
    """The projection of v onto a ball, and the multiplier of its radius."""
    x, v, radius = cp.Variable(2), cp.Parameter(2, name="v"), cp.Parameter(name="radius")
    inside = cp.norm(x) <= radius
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - v) / 2), [inside])
    return problem, [v, radius], [x, inside.dual_variables[0]]


@pytest.fixture(scope="module")
def layer(kernel):
    return CvxpyLayer(*ball())


def test_values_and_gradients(layer):
    given = tensor([3, 4]), tensor([1, 2])
    x, multiplier = layer(*given)
    assert x.dtype == torch.float64
    close(x.detach(), [[0.6, 0.8], [1.2, 1.6]], 1e-8)
    close(multiplier.detach(), [4, 3], 1e-8)
    assert torch.autograd.gradcheck(layer, given)


def test_a_result_may_be_changed_in_place(layer):
    v, radius = tensor([3, -4]), tensor([1, 2])
    layer(v, radius)[0].relu_().sum().backward()
    close(radius.grad, [0.6, 0.6], 1e-8)


def test_float32_without_a_batch(layer):
    x, multiplier = layer(torch.tensor([3.0, 4.0]), 1)
    assert (x.dtype, x.shape, multiplier.shape) == (torch.float32, (2,), ())
    close(x, [0.6, 0.8], 1e-4)


def test_a_failure_raises_or_has_a_status(layer):
    v, radius = tensor([3, 4]), tensor([1, -1])
    with pytest.raises(SolveError, match="index 1 has status INFEASIBLE"):
        layer(v, radius)
    (x, _), sol = layer.solve(v, radius)
    assert sol.status.tolist() == [Status.SOLVED, Status.INFEASIBLE]
    close(sol.objective[0].detach(), 8, 1e-8)
    close(torch.autograd.grad(x.sum(), radius)[0], [1.4, 0], 1e-7)
    assert torch.equal(layer(v, radius, solver_args={"throw": False})[0], x)


def test_a_geometric_program(kernel):
    x, a = cp.Variable(pos=True), cp.Parameter(pos=True)
    layer, four = CvxpyLayer(cp.Problem(cp.Minimize(x + a / x)), [a], [x], gp=True), tensor(4)
    (root,) = layer(four)
    close([root.item(), torch.autograd.grad(root, four)[0]], [2, 0.25], 1e-7)


def simplex(**options):
    x, v = cp.Variable(3), cp.Parameter(3)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - v)), [x >= 0, cp.sum(x) == 1])
    return CvxpyLayer(problem, parameters=[v], variables=[x], **options)


def test_options_of_other_solvers_get_one_warning_and_its_own_are_used(kernel):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        layer = simplex(solver="SCS", solver_args={"eps": 1e-9, "max_iters": 5, "smoothing": 0.1})
        (smooth,) = layer(tensor([2, 0, 0]), solver_args={"eps": 1e-3})
        (exact,) = layer(tensor([2, 0, 0]), solver_args={"smoothing": 0})
    assert len(caught) == 1
    assert "eps, max_iters." in str(caught[0].message)
    assert smooth.min() > 0.01
    close(exact.detach(), [1, 0, 0])


def test_a_warm_start_takes_the_last_solution_if_it_fits(kernel):
    layer, v = simplex(), torch.tensor([[0.9, 0.5, -1], [np.nan, 0, 0]], dtype=torch.float64)
    cold = layer.solve(v, warm_start=True)[1]
    (x,), warm = layer.solve(v.nan_to_num(), warm_start=True)
    close(x, [[0.7, 0.3, 0], [1 / 3] * 3])
    assert warm.steps[0] + warm.factorizations[0] < cold.steps[0] + cold.factorizations[0]
    close(layer(tensor([2, 0, 0]), warm_start=True)[0].detach(), [1, 0, 0])


def test_it_is_copied_and_saved_as_a_module(kernel):
    model, v = torch.nn.ModuleList([torch.nn.Linear(3, 3), simplex()]), tensor([2, 0, 0])
    model[1](v)
    assert list(model.state_dict()) == ["0.weight", "0.bias"]
    data = pickle.dumps(model)
    words = {str(word) for _, word, _ in pickletools.genops(data)}
    assert {word for word in words if "jaxhlcp" in word or "cvxpy" in word} == {"jaxhlcp.torch"}
    for other in pickle.loads(data), copy.deepcopy(model).double():
        other.load_state_dict(model.state_dict())
        close(other[1](v)[0].detach(), [1, 0, 0])


def test_wrong_arguments_are_refused(layer):
    with pytest.raises(TypeError, match=r"a value for each of \(v, radius\)"):
        layer(tensor([3, 4]))
    with pytest.raises(ValueError, match=r"v must have shape \(\.\.\., 2\)"):
        layer(tensor([3, 4, 5]), 1)
    with pytest.raises(ValueError, match=r"v has \(3,\), radius has \(2,\)"):
        layer(torch.ones(3, 2), torch.ones(2))
    z, p = cp.Variable(complex=True, name="z"), cp.Parameter()
    with pytest.raises(ValueError, match="z is complex"):
        CvxpyLayer(cp.Problem(cp.Minimize(cp.abs(z - p))), [p], [z])
    with pytest.raises(ValueError, match="no parameters"):
        CvxpyLayer(cp.Problem(cp.Minimize(cp.abs(z))), [], [])


def test_the_layer_for_jax_points_a_tensor_here():
    with pytest.raises(TypeError, match=r"v is a PyTorch tensor.*jaxhlcp\.torch\.CvxpyLayer"):
        jaxhlcp.cvxpy.layer(*ball())(tensor([3, 4]), 1)


def test_only_the_constructor_needs_cvxpy():
    code = (
        "import sys; sys.modules['cvxpy'] = None; import jaxhlcp.torch as t; t.CvxpyLayer(0, 0, 0)"
    )
    error = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    assert "CvxpyLayer needs cvxpy. Install it with `pip install cvxpy`" in error


def test_solve_conic(kernel):
    """Minimize qᵀx subject to |x| ≤ h₀."""
    G, cones = -np.eye(3, 2, -1), jaxhlcp.Cones(second_order=(3,))
    given = tensor([3, 4]), tensor([2, 0, 0])

    def solve(q, h):
        return jaxhlcp.torch.solve_conic(None, q, G, h, cones=cones).x

    close(solve(*given).detach(), [-1.2, -1.6], 1e-8)
    assert torch.autograd.gradcheck(solve, given)
