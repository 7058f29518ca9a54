"""method="torch" against Clarabel and the kernels: on the CPU, a simulated device, and CUDA."""

import pickle

import numpy as np
import ot
import pytest

from ot_son import (
    SONTransport,
    auto_weights,
    knn_weights,
    solve,
    solve_batch,
    solve_sample,
    son_path,
    son_regularized,
)

from . import oracles
from .problems import KINDS, RELAXATIONS, clouds, make, plane_clusters, relaxed
from .solver import test_marginals
from .solver.test_optimality import assert_certified, optimum

torch = pytest.importorskip("torch")
from .devices import ELSEWHERE, RemoteDevice, host  # noqa: E402

PHASE = "proximal point, PyTorch"


def solved(p, place, **options):
    given = p | {"M": place(p["M"])}
    plan, log = son_regularized(**given, method="torch", log=True, warn=False, **options)
    assert plan.device == place.device
    return host(plan), {key: host(value) for key, value in log.items()}


@pytest.mark.parametrize("kind", KINDS)
def test_both_bounds_hold_at_the_end_and_when_stopped_early(real_place, kind):
    p = make(kind)
    for cap in (2, 5000):
        plan, log = solved(p, real_place, numItermax=cap)
        assert_certified(p, plan, log, optimum(kind, 0))
    assert log["converged"] and (PHASE in log["phases"]) == ("forbidden" not in kind)


@pytest.mark.parametrize("relaxation", RELAXATIONS)
@pytest.mark.parametrize("kind", ["uneven", "zero_mass", "sparse"])
def test_every_kind_of_marginal(real_place, kind, relaxation):
    p = relaxed(kind, relaxation)
    for cap in (2, 5000):
        plan, log = solved(p, real_place, numItermax=cap, stopThr=1e-3)
        assert_certified(p, plan, log, test_marginals.optimum(kind, relaxation))
    assert log["converged"] and log["method"] == "torch"


def digits(m=150, n=130):
    from sklearn.datasets import load_digits

    X, y = load_digits(return_X_y=True)
    return X[:m] + np.random.default_rng(0).normal(size=(m, 64)) / 10, y[:m], np.sqrt(16 * X[-n:])


@pytest.mark.parametrize(
    "given", [{}, {"reg_m": (1e5, np.inf)}, {"unbalanced": 2e3}, {"m": 0.8}], ids=str
)
def test_the_plan_never_leaves_the_device_and_the_bounds_are_the_kernels(place, given):
    Xs, ys, Xt = digits()
    M = ot.dist(Xs, Xt)
    R, S = auto_weights(M, ys, **given)
    kernels = solve(M, reg=1, R=R, S=S, tol=1e-3, **given).log
    found = solve(place(M), reg=1, R=R, S=S, tol=1e-3, method="torch", **given)
    place.assert_no_copy_of(M.size)
    assert found.plan.device == found.value.device == place.device
    assert list(found.log["phases"]) == [PHASE] and found.log["niter"] < 2 * kernels["niter"] + 20
    assert host(found.log["lower_bound"]) <= kernels["value"]
    assert host(found.value) >= kernels["lower_bound"]


def test_edge_duals_in_float16_and_newton_steps(place, monkeypatch):
    monkeypatch.setattr("ot_son._solver.method.FLOAT16_ENTRIES", 0)
    p = plane_clusters(90, 3, 0) | {"reg": 0.05}
    plan, log = solved(p, place, stopThr=1e-3)
    assert log["warmstart"]["rows"]["memory"].dtype == torch.float16
    assert log["converged"] and log["value"] == pytest.approx(oracles.objective(plan, **p))
    assert log["lower_bound"] <= solve(**p).value


@pytest.mark.parametrize("first", ["torch", "stochastic"])
@pytest.mark.parametrize("second", ["torch", "stochastic"])
def test_warm_starts_pass_between_the_methods(place, first, second):
    p = make("sparse") | {"tol": 1e-2}
    p["M"] = place(p["M"])
    start = solve(**p, method=first).log["warmstart"]
    before = host(start["rows"]["memory"]).copy()
    assert solve(**p | {"tol": 0.05}, method=second, warmstart=start).log["niter"] == 0
    assert solve(**p | {"reg": 2 * p["reg"]}, method=second, warmstart=start).status == "Converged"
    np.testing.assert_array_equal(host(start["rows"]["memory"]), before)


def test_paths_and_batches(place):
    p = make("sparse")
    reg, best = p.pop("reg"), pytest.approx(optimum("sparse", 0), rel=1e-2)
    p["M"] = place(p["M"])
    path = son_path(**p, regs=[reg, reg / 2], method="torch", stopThr=1e-2)
    assert host(path[0].value) == best and path[0].plan.device == place.device
    options = {"R": p["R"], "S": p["S"], "method": "torch", "tol": 1e-2}
    batch = solve_batch(torch.stack([p["M"]] * 2), reg, **options)
    assert host(batch.value[1]) == best and batch.plan.device == place.device
    assert list(batch.log["method"]) == ["torch"] * 2


def test_gradients_are_those_of_the_kernels(real_place):
    p, gradients = make("uneven") | {"unbalanced": 4.0}, []
    for method in ("torch", "stochastic"):
        names = ("M", "a", "b", "reg", "R", "unbalanced")
        tensors = {name: real_place(p[name]).requires_grad_() for name in names}
        solve(**p | tensors, method=method, tol=3e-5).value.backward()
        gradients.append([host(x.grad) for x in tensors.values()])
    for ours, theirs in zip(*gradients, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=0.02 * np.abs(theirs).max())


@pytest.mark.parametrize("reason", ["forbidden", "dense", "tight", "no float64", "stall"])
def test_the_host_does_what_the_device_cannot(place, reason, monkeypatch):
    p = make("plain", shape=(70, 60)) | {"reg": 0.01} if reason == "dense" else make("sparse")
    if reason == "forbidden":
        p = make("forbidden_inf")
    if reason == "no float64":
        monkeypatch.setattr("ot_son._input.costs.work_place", lambda *_: None)
    if reason == "stall":
        monkeypatch.setattr("ot_son._solver.torch_method.MOMENTUM_EPOCHS", 0)
        monkeypatch.setattr("ot_son._solver.torch_method.TorchProximalPoint.first_check", 2)
    plan, log = solved(p, place, stopThr=1e-7 if reason == "tight" else 1e-4)
    assert log["converged"] and log["value"] == pytest.approx(oracles.objective(plan, **p))
    assert (log["method"] == "torch") == (PHASE in log["phases"]) == (reason == "stall")
    assert list(log["phases"])[-1] != PHASE


def test_auto_stays_on_the_host_and_arrays_stay_arrays(real_place):
    p = make("sparse")
    assert solve(**p | {"M": real_place(p["M"])}).log["method"] == "stochastic"
    found = solve(**p, method="torch")
    assert isinstance(found.plan, np.ndarray) and found.log["method"] == "torch"


@pytest.mark.parametrize("features", [True, False])
@pytest.mark.parametrize("options", [{}, {"kernel": "knn"}, {"labels_a": None}], ids=str)
def test_the_weights_are_the_hosts(place, features, options):
    Xs, ys, Xt = digits()
    Xs, Xt = Xs[:, 20:36], Xt[:, 20:36] + np.random.default_rng(1).normal(size=(len(Xt), 16))
    Xs[5], Xs[15] = 1e3, Xs[25]  # an outlier and a copy
    given = {"labels_a": ys, "a": np.r_[0, np.ones(len(Xs) - 1)]} | options
    given |= {"X_a": Xs, "X_b": Xt} if features else {}
    M = ot.dist(Xs, Xt)
    found = auto_weights(place(M), **given, method="torch")
    place.assert_no_copy_of(M.size // 2)
    for ours, theirs in zip(found, auto_weights(M, **given), strict=True):
        np.testing.assert_allclose(ours.toarray(), theirs.toarray(), atol=1e-4 * theirs.max())


@pytest.mark.parametrize(
    "options",
    [{}, {"metric": "euclidean", "norm": "median", "reg_m": (2, 2)}, {"mapping": "barycentric"}],
    ids=str,
)
def test_the_estimator_works_on_the_device(place, rng, options):
    (Xs, ys), (Xt, yt) = clouds(rng, 150, spread=0.4), clouds(rng, 140, spread=0.4, shift=0.3)
    given = {"yt": np.where(np.arange(140) < 6, yt, -1), "source_weight": np.arange(150) > 0}
    theirs = SONTransport(tol=1e-3, **options).fit(Xs, ys, Xt, **given)
    source, target = place(Xs), place(Xt)
    ours = SONTransport(tol=1e-3, method="torch", log=True, **options)
    moved = ours.fit(source, ys, target, **given).transform(source)
    labels, back = ours.predict(target), ours.inverse_transform(Xt=target)
    if list(ours.log_["phases"]) == [PHASE]:
        place.assert_no_copy_of(150 * 140)
    assert ours.log_["method"] == "torch" and ours.reg_tgt_ == pytest.approx(theirs.reg_tgt_, 1e-4)
    assert {x.device for x in (ours.coupling_, ours.cost_, moved, back)} == {place.device}
    np.testing.assert_allclose(host(ours.cost_), theirs.cost_, atol=1e-10)
    assert np.abs(host(ours.coupling_) - theirs.coupling_).sum() < 0.1
    assert np.median(np.abs(host(moved) - theirs.transform(Xs))) < 0.05
    assert np.mean(labels == yt) > 0.97


@pytest.mark.parametrize(
    "options", [{"rank": 20}, {"metric": "cityblock"}, {"kernel": "gaussian"}, {"m": 0.9}], ids=str
)
def test_solve_sample_gives_the_hosts_value(place, rng, options):
    (Xs, ys), (Xt, _) = clouds(rng, 40), clouds(rng, 30, shift=0.3)
    options = options | {"labels_a": ys, "tol": 1e-3}
    ours = solve_sample(place(Xs), place(Xt), method="torch", **options)
    assert host(ours.value) == pytest.approx(solve_sample(Xs, Xt, **options).value, rel=2e-3)


@pytest.mark.parametrize("options", [{"two_stage": True}, {"two_stage": "classes"}, {}], ids=str)
def test_a_fit_in_float32_is_stored_and_labels_its_targets(real_place, rng, options):
    (Xs, ys), (Xt, yt) = clouds(rng, 60, spread=0.2), clouds(rng, 45, spread=0.2, shift=0.3)
    source, target = real_place(Xs, torch.float32), real_place(Xt, torch.float32)
    model = SONTransport(method="torch", **options).fit(source, ys, target)
    model = pickle.loads(pickle.dumps(model))
    assert model.coupling_.dtype == torch.float32 and model.score(target, yt) == 1
    np.testing.assert_array_equal(host(model.transform_labels(ys)).argmax(axis=1), yt)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.int64])
def test_costs_of_any_precision(real_place, dtype):
    p = make("ties")
    found = solve(**p | {"M": real_place(p["M"], dtype)}, method="torch")
    assert found.log["method"] == "torch"
    assert host(found.value) == pytest.approx(optimum("ties", 0), rel=1e-2)


def test_global_settings_neither_change_the_result_nor_are_changed(real_place, rng):
    Xs, ys, Xt = digits(60, 50)
    source, target = real_place(Xs, torch.float32), real_place(Xt, torch.float32)

    def fitted():
        model = SONTransport(method="torch", mapping="barycentric", tol=1e-3)
        return host(model.fit(source, ys, target).transform(source))

    plain, state = fitted(), torch.get_rng_state()
    precision, dtype = torch.get_float32_matmul_precision(), torch.get_default_dtype()
    try:
        torch.set_float32_matmul_precision("medium")
        torch.set_default_dtype(torch.float64)
        with torch.autocast(real_place.device.type), torch.inference_mode():
            changed = fitted()
            assert torch.is_autocast_enabled(real_place.device.type)
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision(precision)
        torch.set_default_dtype(dtype)
    assert torch.equal(state, torch.get_rng_state()) and torch.is_grad_enabled()
    np.testing.assert_allclose(
        changed, plain, atol=1e-4 if real_place.device.type == "cpu" else 0.5
    )


def test_too_large_a_problem_is_refused_with_a_size_that_fits(free_memory, rng):
    free_memory(2e8)
    X = rng.normal(size=(3000, 2))
    R, M = knn_weights(X), torch.zeros(1).expand(3000, 3000)
    with pytest.raises(MemoryError, match=r"3000 x 3000 .* on cpu.* About (\d+) x") as caught:
        solve(M, reg=1, R=R, S=R, method="torch")
    k = int(str(caught.value).split("About ")[1].split()[0])
    options = {"method": "torch", "max_iter": 1, "warn": False}
    assert solve(M[:k, :k], reg=1, R=R[:k, :k], S=R[:k, :k], **options).log["method"] == "torch"
    with pytest.raises(MemoryError, match=r"would fit.*rank="):
        SONTransport(method="torch").fit(torch.tensor(X), None, torch.tensor(X))
    with pytest.raises(MemoryError, match="would fit"):
        auto_weights(M, method="torch")


def test_the_simulated_device_catches_a_mix():
    with RemoteDevice(), pytest.raises(AssertionError, match="mixes devices"):
        torch.ones(2).to(ELSEWHERE) + torch.ones(2)
