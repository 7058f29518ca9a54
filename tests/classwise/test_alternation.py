"""The loop between the plan and the costs: its regression, and the shifts that it is for."""

import numpy as np
import pytest
from scipy.sparse.csgraph import laplacian
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.svm import SVC

from ot_son import SONClassTransport
from ot_son._classwise.constants import Constants
from ot_son._classwise.graph import shared_neighbour_graph
from ot_son._classwise.regression import Regression
from ot_son._input.domains import Domain


def test_the_regression_minimises_the_objective_of_the_manual(rng):
    cp = pytest.importorskip("cvxpy")
    m, n, codes = 48, 60, np.repeat([0, 1, 2], [8, 16, 24])
    U, masses, plan = rng.normal(size=(m + n, 6)), rng.uniform(1, 2, m), rng.random((3, n)) ** 8
    regression, matching = Regression(Domain(U[:m], codes, masses), U[m:], Constants()), [2, 0, 5]

    kernel = rbf_kernel(U, gamma=0.6 / np.mean(np.sum((U[:, None] - U) ** 2, axis=2)))
    alpha, Y = cp.Variable((m + n, 3)), np.eye(3)[codes]
    F, within = kernel @ alpha, Y.T * masses / (Y.T @ masses)[:, None]
    terms = [0.1 * cp.sum_squares(np.linalg.cholesky(kernel).T @ alpha)]
    terms.append(cp.sum(m / 3 * within.sum(axis=0) @ cp.square(F[:m] - Y + 1 / 3)))
    for rows in (slice(m), slice(m, None)):
        L = cp.psd_wrap(laplacian(shared_neighbour_graph(U[rows], 8).toarray(), normed=True))
        terms += [cp.quad_form(F[rows, k], L) for k in range(3)]
    for k, weight in enumerate(matching):
        terms.append(
            weight * m / 3 * cp.sum_squares(within[k] @ F[:m] - plan[k] / plan[k].sum() @ F[m:])
        )
    cp.Problem(cp.Minimize(sum(terms))).solve(cp.CLARABEL)
    found = regression.on_targets(regression.coefficients(plan, np.array(matching)))
    np.testing.assert_allclose(found, F.value[m:], atol=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_covariate_shift_is_no_worse_than_doing_nothing(seed):
    datasets = pytest.importorskip("skada.datasets")
    X, y, domain = datasets.make_shifted_datasets(
        60, 60, "covariate_shift", 0.6, center_cov_shift=(-0.4, 3), random_state=seed
    )
    source, target = ((X[side], y[side]) for side in (domain > 0, domain < 0))
    model = SONClassTransport().fit(*source, target[0])
    assert model.score(*target) > SVC().fit(*source).score(*target) - 0.03
