import numpy as np
import ot
import pytest

from ot_son import class_structure, recovery_window, son_regularized, two_stage

from . import oracles
from .problems import clouds


def planted(seed, unevenness=0.0):
    """Three classes of equal mass, with `reg` low in their window: uneven masses narrow it."""
    rng = np.random.default_rng(seed)
    (Xs, ys), (Xt, yt) = clouds(rng, 36, spread=0.03), clouds(rng, 30, spread=0.03, shift=0.2)
    M = ot.dist(Xs, Xt)
    a, b = (1 + unevenness * rng.uniform(-1, 1, len(y)) for y in (ys, yt))
    a, b = a / (3 * np.bincount(ys, a)[ys]), b / (3 * np.bincount(yt, b)[yt])
    return {"a": a, "b": b, "M": M, "reg": recovery_window(M, ys, yt)[1] / 4}, ys, yt


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("unevenness", [0, 0.3, 0.8])
@pytest.mark.parametrize("method", ["stochastic", "spectral"])
def test_recovers_planted_classes(seed, unevenness, method):
    p, ys, yt = planted(seed, unevenness)
    found = class_structure(son_regularized(**p, method=method))
    np.testing.assert_array_equal(found.source_labels, ys)
    np.testing.assert_array_equal(found.target_labels, yt)
    np.testing.assert_allclose(found.mass, np.eye(3) / 3, atol=1e-3)
    assert found.association.tolist() == [[0, 0], [1, 1], [2, 2]]
    assert found.unmatched_source.size == found.unmatched_target.size == 0


def missing_class():
    p, ys, yt = planted(0)
    return p | {"b": ot.unif(20), "M": p["M"][:, yt < 2]}, ys, yt[yt < 2]


def test_a_missing_class_has_no_partner():
    p, ys, yt = missing_class()
    plan = son_regularized(**p)
    found = class_structure(plan)
    np.testing.assert_array_equal(found.source_labels, ys)
    np.testing.assert_array_equal(found.target_labels, yt)
    assert found.association.tolist() == [[0, 0], [1, 1]] and found.unmatched_source.tolist() == [2]
    assert class_structure(plan.T).unmatched_target.tolist() == [2]


def test_edge_cases():
    assert class_structure([[1, 0], [0, 0]]).source_labels.tolist() == [0, -1]
    assert class_structure(np.ones((3, 4))).mass.shape == (1, 1)
    assert len(class_structure(np.eye(1700)).association) == 1700  # more than one block of rows
    for bad in (np.zeros((2, 2)), -np.ones((2, 2)), np.ones(3)):
        with pytest.raises(ValueError, match="plan"):
            class_structure(bad)


@pytest.mark.parametrize("solver", [None, lambda a, b, M: ot.sinkhorn(a, b, M, 0.05, stopThr=1e-5)])
def test_two_stage_solves_each_pair(solver):
    p, ys, yt = planted(1, 0.3)
    plan, log = two_stage(**p, solver=solver, log=True)
    oracles.assert_feasible(plan, p["a"], p["b"])
    for k in range(3):
        cells = np.ix_(ys == k, yt == k)
        expected = (solver or ot.emd)(3 * p["a"][ys == k], 3 * p["b"][yt == k], p["M"][cells]) / 3
        np.testing.assert_allclose(plan[cells], expected, atol=1e-4)
    assert np.sum(plan * p["M"]) < log["cost"]


def test_two_stage_leaves_surplus_mass_in_place():
    p, ys, _ = missing_class()
    plan, log = two_stage(**p, log=True)
    oracles.assert_feasible(plan, p["a"], p["b"])
    np.testing.assert_array_equal(plan[ys == 2], log["first_plan"][ys == 2])


@pytest.mark.parametrize("solver", ["emd", lambda a, b, M: 0 * M, lambda a, b, M: np.nan * M])
def test_a_failed_second_stage_raises(solver):
    with pytest.raises((TypeError, ValueError), match="solver"):
        two_stage(**planted(0)[0], solver=solver)
