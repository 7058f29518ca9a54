import numpy as np
import pytest
import scipy.sparse as sp

from ot_son import solve, solve_batch

rng = np.random.default_rng(0)
M, R, a = rng.random((5, 9, 7)), rng.random((5, 9, 9)), rng.dirichlet([9] * 9, 5)


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("weights", [R, list(map(sp.csr_matrix, R))])
def test_each_result_is_that_of_solve(threads, weights):
    found = solve_batch(M, 0.01, a, R=weights, n_threads=threads)
    for k in range(5):
        one = solve(M[k], a[k], None, 0.01, R[k])
        np.testing.assert_array_equal(found.plan[k], one.plan)
        np.testing.assert_array_equal(found.potentials[1][k], one.potentials[1])
        assert (found.value[k], found.log["gap"][k]) == (one.value, one.log["gap"])


def test_gradients_are_those_of_solve():
    torch = pytest.importorskip("torch")
    closed = np.where(np.eye(9, 7), np.inf, M)
    stacks = [[torch.tensor(x, requires_grad=True) for x in (closed, a)] for _ in range(2)]
    (costs, masses), (own_costs, own_masses) = stacks
    (torch.arange(5) * solve_batch(costs, 0.01, masses).value).sum().backward()
    sum(k * solve(own_costs[k], own_masses[k], reg=0.01).value for k in range(5)).backward()
    for batched, looped in zip(*stacks, strict=True):
        np.testing.assert_allclose(batched.grad, looped.grad)


def test_a_starved_batch_warns_once():
    with pytest.warns(UserWarning, match="did not converge") as caught:
        assert not solve_batch(M, 0.01, max_iter=1).log["converged"].any()
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize(
    ("name", "value"), [("M", M[0]), ("M", M * np.nan), ("a", a[1:]), ("R", R[1:]), ("reg", -1)]
)
def test_bad_input_names_the_argument(name, value):
    with pytest.raises(ValueError, match=f"^{name}"):
        solve_batch(**{"M": M, name: value})


STORED = (rng.random(M.shape) < 0.8) | np.eye(9, 7, dtype=bool)


@pytest.mark.parametrize("kind", ["list", "scipy", "torch", "torch list"])
def test_cells_that_a_sparse_stack_lacks_are_forbidden(kind):
    if kind == "scipy" and not hasattr(sp.coo_array, "tensordot"):
        pytest.skip("this SciPy has no sparse stacks")
    convert = sp.coo_array
    if "torch" in kind:
        torch = pytest.importorskip("torch")
        convert = lambda X: torch.tensor(X).to_sparse()  # noqa: E731
    sparse = [convert(one) for one in M * STORED] if "list" in kind else convert(M * STORED)
    plans = np.asarray(solve_batch(sparse, 0.01).plan)
    assert not plans[~STORED].any()
    np.testing.assert_array_equal(plans, solve_batch(np.where(STORED, M, np.inf), 0.01).plan)


@pytest.mark.filterwarnings("ignore:Sparse CSR")
@pytest.mark.parametrize("layout", ["to_sparse", "to_sparse_csr"])
def test_a_sparse_tensor_of_costs_gets_gradients(layout):
    torch = pytest.importorskip("torch")
    dense = torch.tensor(M[0] * STORED[0], requires_grad=True)
    found = solve(getattr(dense, layout)(), reg=0.01, R=torch.tensor(R[0]).to_sparse())
    found.value.backward()
    expected = solve(np.where(STORED[0], M[0], np.inf), reg=0.01, R=R[0]).plan
    np.testing.assert_array_equal(found.plan, expected)
    np.testing.assert_array_equal(dense.grad, expected)


def test_the_marginals_are_those_of_each_problem():
    found = solve_batch(M, 0.01, a)
    np.testing.assert_allclose(found.marginal_a, a)
    np.testing.assert_allclose(found.marginals[1], np.full((5, 7), 1 / 7))


@pytest.mark.parametrize(("function", "costs"), [(solve, M[0]), (solve_batch, M)])
def test_pots_kinds_of_gradient(function, costs):
    torch = pytest.importorskip("torch")
    tracked = torch.tensor(costs, requires_grad=True)
    assert function(tracked, reg=0.01, grad="envelope").value.requires_grad
    assert not function(tracked, reg=0.01, grad="detach").value.requires_grad
    for grad in ("autodiff", "last_step"):
        plan = function(costs, reg=0.01, grad=grad).plan
        np.testing.assert_array_equal(plan, function(costs, reg=0.01).plan)
        with pytest.raises(ValueError, match=rf"^grad='{grad}'.*envelope"):
            function(tracked, reg=0.01, grad=grad)
    with pytest.raises(ValueError, match=r"^grad must be"):
        function(costs, grad="implicit")
