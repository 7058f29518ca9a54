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
