"""KL-unbalanced and partial transport, against Clarabel and against POT."""

from functools import cache

import numpy as np
import ot
import pytest

from ot_son import objective, solve, solve_batch, solve_sample, son_path, son_regularized

from .. import oracles
from ..problems import RELAXATIONS, RELAXED_KINDS, clouds, make, plane_clusters, relaxed
from .test_optimality import assert_certified
from .test_properties import hostile

each_relaxation = pytest.mark.parametrize("relaxation", RELAXATIONS)
both = pytest.mark.parametrize("given", [{"unbalanced": 2.0}, {"m": 0.6}], ids=str)


@cache
def optimum(kind, relaxation):
    return oracles.optimum(**relaxed(kind, relaxation))


@each_relaxation
@pytest.mark.parametrize("kind", RELAXED_KINDS)
def test_both_bounds_hold_at_the_end_and_when_stopped_early(kind, relaxation):
    p = relaxed(kind, relaxation)
    for cap in (1, 4, 5000):
        plan, log = son_regularized(**p, numItermax=cap, stopThr=1e-6, log=True, warn=False)
        assert_certified(p, plan, log, optimum(kind, relaxation))
    assert log["converged"]


@pytest.mark.parametrize("rho", [0.5, 5.0])
def test_without_a_penalty_kl_is_pots(rho):
    p = relaxed("uneven", "KL")
    theirs = ot.solve(p["M"], p["a"], p["b"], unbalanced=rho, max_iter=100_000, tol=1e-12)
    ours = solve(p["M"], p["a"], p["b"], unbalanced=rho, tol=1e-10)
    np.testing.assert_allclose(ours.plan, theirs.plan, atol=1e-4)
    assert ours.value == pytest.approx(
        oracles.objective(theirs.plan, **p | {"reg": 0, "unbalanced": rho})
    )


@pytest.mark.parametrize("kind", ["KL", "L2"])
@pytest.mark.parametrize("rho", [1e9, 1e12, (np.inf, 1e9)])
def test_nearly_exact_marginals_without_edges_give_exact_transport(rho, kind):
    M = plane_clusters(150, 3, 0)["M"][:, :140]
    found = solve(M, unbalanced=rho, unbalanced_type=kind, max_iter=500)
    assert found.value == pytest.approx(ot.emd2([], [], M), rel=2e-4)


def test_under_kl_a_sample_with_only_forbidden_cells_loses_its_mass():
    M, a = plane_clusters(60, 3, 0)["M"], ot.unif(60)
    M[0] = np.inf
    found = solve(M, unbalanced=100, tol=1e-9)
    rest = oracles.optimum(a[1:], a, M[1:], 0, unbalanced=100)
    assert not found.plan[0].any() and found.value == pytest.approx(rest + 100 * a[0], rel=1e-6)


@pytest.mark.parametrize("m", [0.1, 0.5, 0.99])
def test_without_a_penalty_partial_transport_is_pots(m):
    p = relaxed("uneven", "partial")
    theirs = ot.partial.partial_wasserstein(p["a"], p["b"], p["M"], m)
    np.testing.assert_allclose(solve(p["M"], p["a"], p["b"], m=m, tol=1e-9).plan, theirs, atol=1e-9)


@pytest.mark.parametrize("given", [{"unbalanced": 3.0}, {"m": 0.9}], ids=str)
def test_outliers_are_left_behind(rng, given):
    (Xs, ys), (Xt, _) = clouds(rng, 100, spread=0.2), clouds(rng, 100, spread=0.2, shift=0.2)
    Xs[:9] += 8
    plan = solve_sample(Xs, Xt, labels_a=ys, **given).plan
    assert plan[:9].sum() < 1e-3 and plan[9:].sum(axis=1).min() > 0.002
    assert plan[ys[:, None] == ys].sum() > 0.97 * plan.sum()


@both
def test_every_function_gives_the_same_optimum(given):
    p = make("uneven")
    M, a, b, reg = (p[key] for key in ("M", "a", "b", "reg"))
    best = pytest.approx(oracles.optimum(**p, **given), rel=2e-4)
    assert solve(M, a, b, reg, **given).value == best
    assert son_path(a, b, M, [reg, reg / 3], **given)[0].value == best
    assert solve_batch([M, M], reg, a, b, **given).value[1] == best


@both
@pytest.mark.parametrize("rank", [None, 12])
def test_solve_sample_solves_the_problem_in_its_log(rng, given, rank):
    (Xs, ys), (Xt, _) = clouds(rng, 12), clouds(rng, 11, shift=0.3)
    a, b = ot.unif(12), np.r_[0, ot.unif(10)]
    found = solve_sample(Xs, Xt, a, b, labels_a=ys, tol=1e-7, rank=rank, **given)
    plan = np.asarray(found.plan if rank is None else found.lazy_plan)
    dense = solve_sample(Xs, Xt, a, b, labels_a=ys, **given).log
    p = {"a": a, "b": b, "M": ot.dist(Xs, Xt)} | {key: dense[key] for key in ("reg", "R", "S")}
    assert oracles.objective(plan, **p, **given) == pytest.approx(oracles.optimum(**p, **given))


def test_reg_m_stays_quadratic():
    p = make("plain")
    best = pytest.approx(oracles.optimum(**p, reg_m=30), rel=2e-4)
    assert solve(**p, reg_m=30, unbalanced_type="KL").value == best
    assert son_regularized(**p, unbalanced=30, unbalanced_type="L2", log=True)[1]["value"] == best
    with pytest.raises(ValueError, match="reg_m is a quadratic penalty"):
        son_regularized(**p, reg_m=30, unbalanced_type="KL")


@both
def test_a_warm_start_resumes(given):
    p = make("gaussian") | given
    first = solve(**p, tol=1e-6)
    assert solve(**p, warmstart=first.log["warmstart"]).log["niter"] == 0
    again = solve(**p, plan_init=first.plan, potentials_init=first.potentials)
    assert again.value == pytest.approx(first.value, rel=2e-4)


@both
def test_methods_that_cannot_take_them_are_passed_over_or_refuse(given):
    for shape in ((130, 120), (3, 200)):  # with dense graphs, and with a short side
        p = make("plain", shape=shape) | {"reg": 1e-3, "R": float(shape[0] > 3)} | given
        assert list(solve(**p, tol=1e-2).log["phases"]) == ["proximal point"]
    for method in ("spectral", "saga"):
        with pytest.raises(ValueError, match=f'method="{method}" cannot take'):
            solve(**make("plain"), **given, method=method)


@pytest.mark.parametrize(
    ("message", "given"),
    [
        ("m=1.1 cannot be moved: a and b", {"m": 1.1}), ("m must be", {"m": 0}),
        ("m must be", {"m": np.nan}), ("reg_m and m both", {"m": 0.5, "reg_m": 1}),
        ("unbalanced and m both", {"m": 0.5, "unbalanced": 1}),
        ("m=0.6 cannot be moved: M forbids", {"m": 0.6, "M": [[0, np.inf], [1, np.inf]]}),
        ("mass overflows", {"unbalanced": 1, "M": [[-1e4, 0], [0, 0]]}),
        ("M forbids", {"unbalanced": (np.inf, 1), "M": [[0, np.inf], [1, 1]], "b": [0, 1]}),
    ],
)  # fmt: skip
def test_refusals(message, given):
    with pytest.raises(ValueError, match=message):
        solve(**{"M": 1 - np.eye(2)} | given)


@pytest.mark.parametrize("relaxation", ["KL", "KL rows", "partial"])
def test_gradients_are_the_differences_of_the_value(rng, relaxation):
    torch = pytest.importorskip("torch")
    p = relaxed("uneven", relaxation)
    names = ["M", "a", "b", "reg", *{"KL": ["unbalanced"], "partial": ["m"]}.get(relaxation, [])]
    tensors = {
        name: torch.tensor(p[name], dtype=torch.float64, requires_grad=True) for name in names
    }
    solve(**p | tensors, tol=1e-11).value.backward()
    for name in names:
        move = 1e-5 * rng.normal(size=np.shape(p[name]))
        high, low = (solve(**p | {name: p[name] + s * move}, tol=1e-11).value for s in (1, -1))
        predicted = np.sum(tensors[name].grad.numpy() * move)
        assert predicted == pytest.approx((high - low) / 2, rel=2e-3, abs=1e-10), name


@pytest.mark.parametrize("given", [{"unbalanced": 1.0}, {"unbalanced": 50.0}, {"m": 0.7}], ids=str)
def test_clusters_in_the_plane_take_few_epochs(given):
    p = plane_clusters(400, 5, 0) | {"reg": 1} | given
    plan, log = son_regularized(**p, stopThr=1e-3, numItermax=150, log=True)
    assert log["value"] == pytest.approx(oracles.objective(plan, **p))


@pytest.mark.parametrize("seed", range(100))
def test_hostile_input_is_certified_or_refused(seed):
    p, rng = hostile(seed) | {"reg_m": None}, np.random.default_rng(seed)
    size = np.abs(p["M"][np.isfinite(p["M"])]).max(initial=0) or 1
    rho = size * 10 ** rng.uniform(-3, 6)
    p |= {"m": p["a"].sum() * rng.choice([1e-6, 0.3, 0.9, 1])} if seed % 2 else {
        "unbalanced": [rho, (rho, np.inf), (np.inf, rho)][seed % 3]
    }  # fmt: skip
    try:
        early, late = (son_regularized(**p, numItermax=k, log=True, warn=False) for k in (2, 100))
    except ValueError as error:
        assert "M forbids" in str(error) or "overflows" in str(error)
        return
    for plan, log in (early, late):
        oracles.assert_feasible(plan, p["a"], p["b"], p.get("unbalanced"), p.get("m"))
        mass = max(plan.sum(), p["a"].sum())
        slack = 1e-10 * (size * mass + abs(log["value"])) + 1e-14 * rho * mass
        assert log["value"] == pytest.approx(oracles.objective(plan, **p), abs=slack)
        assert early[1]["lower_bound"] <= late[1]["value"] + slack


@pytest.mark.parametrize("kind", ["plain", "sparse", "asymmetric", "forbidden_1e15", "relaxed"])
def test_objective_scores_any_plan(kind):
    p = make(kind)
    found = solve(**p)
    assert objective(found.plan, **p) == pytest.approx(found.value, rel=1e-12)
    sinkhorn = ot.sinkhorn(p["a"], p["b"] / p["b"].sum(), p["M"], 1.0)
    assert objective(sinkhorn, **p) == pytest.approx(oracles.objective(sinkhorn, **p), rel=1e-12)
    assert objective(sinkhorn, **p) > found.log["lower_bound"]


def test_objective_has_kl_forbidden_cells_and_clear_errors():
    p, even = relaxed("uneven", "KL"), np.full((2, 2), 0.25)
    plan = np.outer(p["a"], p["b"])
    assert objective(plan, **p) == pytest.approx(oracles.objective(plan, **p), rel=1e-12)
    assert objective(even, [[0, np.inf], [1, 1]], 0) == np.inf
    for bad, message in ((-even, "plan must be non-negative"), (even[:1], "plan must have")):
        with pytest.raises(ValueError, match=message):
            objective(bad, even, 1)
