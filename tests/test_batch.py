import numpy as np
import pytest
import scipy.sparse as sp

from ot_son import solve, solve_batch

from . import oracles

rng = np.random.default_rng(0)
M, R, a = rng.random((5, 9, 7)), rng.random((5, 9, 9)), rng.dirichlet([9] * 9, 5)


def assert_same_result(found, k, one):
    for name in ("plan", "value", "value_linear"):
        np.testing.assert_array_equal(getattr(found, name)[k], getattr(one, name))
    for stacked, own in zip(found.potentials, one.potentials, strict=True):
        np.testing.assert_array_equal(stacked[k], own)
    for key in ("gap", "lower_bound", "converged", "niter"):
        assert found.log[key][k] == one.log[key]


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("weights", [R, list(map(sp.csr_matrix, R))])
def test_each_result_is_that_of_solve(threads, weights):
    found = solve_batch(M, 0.01, a, R=weights, n_threads=threads)
    for k in range(5):
        assert_same_result(found, k, solve(M[k], a[k], None, 0.01, R[k]))


@pytest.mark.parametrize("idle", [[0], [4], [1, 2], range(5)])
@pytest.mark.parametrize("weight", [0, 5e-324])
def test_problems_without_edges_take_none_from_their_neighbours(idle, weight):
    weights = R.copy()
    weights[idle] = weight
    found = solve_batch(M, 0.01, R=weights, S=0)
    for k in range(5):
        assert_same_result(found, k, solve(M[k], None, None, 0.01, weights[k], 0))


@pytest.mark.parametrize("options", [{}, {"max_iter": 50, "warn": False}, {"reg_m": 3}])
def test_a_mixed_stack_is_certified_and_matches_solve(options):
    rng = np.random.default_rng(1)
    costs, a, b = rng.random((16, 10, 9)), *(3 * rng.dirichlet([9] * k, 16) for k in (10, 9))
    R = [sp.random(10, 10, 0.3, "csr", random_state=k) * 3.0 ** (k % 5) for k in range(16)]
    costs[1, 2, 3], costs[2, 0, 0], costs[3], costs[4] = np.inf, 1e9, 1, 1e20 * costs[4]
    a[5], a[6], R[7] = 0.3, np.r_[0, np.full(9, 1 / 3)], 0 * R[7]
    found = solve_batch(costs, 0.01, a, b, R=R, S=0, **options)
    for k in range(16):
        one = solve(costs[k], a[k], b[k], 0.01, R[k], 0, **options)
        assert_same_result(found, k, one)
    for k in (0, 5, 8, 14):
        p = {"a": a[k], "b": b[k], "M": costs[k], "reg": 0.01, "R": R[k].toarray(), "S": 0}
        best = oracles.optimum(**p, reg_m=options.get("reg_m"))
        assert found.log["lower_bound"][k] - 1e-7 <= best <= found.value[k] + 1e-7


@pytest.mark.parametrize("fault", [np.nan, -1])
def test_one_bad_weight_in_a_long_list_is_found(fault):
    weights = [sp.csr_matrix(R[0]) for _ in range(20)]
    weights[13][2, 3] = fault
    with pytest.raises(ValueError, match=r"^R"):
        solve_batch(np.tile(M, (4, 1, 1)), 0.01, R=weights)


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


@pytest.mark.parametrize("mass", [1, 7])
def test_the_marginals_are_those_of_each_problem(mass):
    found = solve_batch(M, 0.01, mass * a, np.full(7, mass / 7), tol=1e-2)
    np.testing.assert_allclose(found.marginal_a, mass * a)
    np.testing.assert_allclose(found.marginals[1], np.full((5, 7), mass / 7))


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


SHAPES = [(9, 7), (4, 7), (6, 2)]
UNEQUAL = {
    "M": [M[k, :m, :n] for k, (m, n) in enumerate(SHAPES)],
    "a": [a[0], None, np.arange(1, 7) / 21],
    "R": [R[0], sp.csr_matrix(R[1, :4, :4]), 0.5],
}


def test_problems_of_unequal_sizes_are_those_of_solve():
    found = solve_batch(**UNEQUAL, reg=0.01)
    for k in range(3):
        one = solve(**{name: each[k] for name, each in UNEQUAL.items()}, reg=0.01)
        assert_same_result(found, k, one)
        np.testing.assert_array_equal(found.marginals[1][k], one.marginal_b)
        np.testing.assert_array_equal(found.sparse_plan[k].toarray(), one.plan)
    assert found.log["collapsed"].tolist() == [False] * 3 and "value=" in repr(found)


@pytest.mark.parametrize(("name", "value"), [("a", a[0]), ("R", R[0]), ("S", [1, R[0]]), ("M", [])])
def test_what_is_shared_must_suit_every_size(name, value):
    with pytest.raises(ValueError, match=f"^{name}"):
        solve_batch(**UNEQUAL | {name: value}, reg=0.01)


def test_a_stack_has_a_sparse_plan_for_each():
    found = solve_batch(M, 0.01)
    np.testing.assert_array_equal([plan.toarray() for plan in found.sparse_plan], found.plan)


def test_lists_of_numbers_and_of_none_have_an_entry_for_each():
    found = solve_batch(UNEQUAL["M"], 0.01, [None] * 3, R=[1, 0, 2])
    assert_same_result(found, 2, solve(UNEQUAL["M"][2], reg=0.01, R=2))


@pytest.mark.parametrize("name", ["M", "a", "R"])
@pytest.mark.parametrize("kind", [np.array, list])
def test_a_fault_is_reported_with_its_problems_number(name, kind):
    given = {"M": np.ones((4, 3, 3)), "a": np.ones((4, 3)) / 3, "R": np.ones((4, 3, 3))}
    given[name][2, 1] = np.nan
    with pytest.raises(ValueError, match=rf"^{name} contains NaN.* row 1.*in problem 2 "):
        solve_batch(**{key: kind(value) for key, value in given.items()}, reg=1)
