"""solve_sample, against the estimator and against POT."""

import numpy as np
import ot
import pytest

from ot_son import SONTransport, solve, solve_sample

from . import oracles
from .problems import clouds

rng = np.random.default_rng(0)
(Xs, ys), (Xt, yt) = clouds(rng, 18, spread=0.6), clouds(rng, 15, spread=0.6, shift=0.5)
FEW = np.where(np.arange(15) < 4, (yt + 1) % 3, -1)
UNEVEN = np.r_[0, np.full(15, 1 / 32), 1 / 32, 1 / 2]


@pytest.mark.parametrize(
    "parameters",
    [{}, {"reg_src": 0.4, "reg_tgt": 0.1}, {"kernel": "gaussian"}, {"n_neighbors": 2},
     {"metric": "cosine"}, {"reg_m": 2}, {"reg_m": (2, 3)}, {"method": "spectral", "tol": 1e-2}],
)  # fmt: skip
@pytest.mark.parametrize(
    ("labels", "known", "a"), [(None, None, None), (ys, None, UNEVEN), (ys, FEW, None)]
)
def test_the_plan_is_the_estimators(parameters, labels, known, a):
    model = SONTransport(**parameters).fit(Xs, labels, Xt, known, source_weight=a)
    found = solve_sample(Xs, Xt, a, labels_a=labels, labels_b=known, **parameters)
    np.testing.assert_array_equal(found.plan, model.coupling_)
    log, sides = found.log, (model.mu_s, model.mu_t, model.cost_)
    value = oracles.objective(found.plan, *sides, log["reg"], log["R"], log["S"], model.reg_m_)
    assert found.value == pytest.approx(value) and log["reg_src"] == model.reg_src_


@pytest.mark.parametrize("options", [{}, {"unbalanced": 40.0, "unbalanced_type": "L2"}])
def test_without_a_penalty_the_optimum_is_pots(options):
    given = Xs, Xt, np.full(18, 1 / 3), np.full(15, 0.5 if options else 0.4), "euclidean"
    found = solve_sample(*given, reg_src=0, reg_tgt=0, tol=1e-7, **options)
    plan = ot.solve_sample(*given, max_iter=50_000, **options).plan
    M, reg_m = ot.dist(Xs, Xt, "euclidean"), options.get("unbalanced")
    pots = oracles.objective(plan, *given[2:4], M, 0, reg_m=reg_m)
    assert found.value == pytest.approx(pots, rel=1e-4)


def test_it_starts_from_an_initial_solution():
    best = solve_sample(Xs, Xt, UNEVEN, tol=1e-8)
    start = {"plan_init": best.plan, "potentials_init": best.potentials}
    found = solve_sample(Xs, Xt, UNEVEN, max_iter=1, warn=False, **start)
    assert found.value == pytest.approx(best.value, rel=1e-7)


@pytest.mark.parametrize("metric", ["sqeuclidean", "euclidean", "cosine"])
def test_the_gradients_hold_the_weights_fixed(metric):
    torch = pytest.importorskip("torch")
    X_a, X_b = (torch.tensor(X, requires_grad=True) for X in (Xs, Xt))
    found = solve_sample(X_a, X_b, metric=metric, labels_a=torch.tensor(ys), tol=1e-10)
    found.value.backward()
    fixed = {name: found.log[name] for name in ("reg", "R", "S")}
    step_a, step_b = (1e-5 * np.random.default_rng(1).normal(size=X.shape) for X in (Xs, Xt))
    up, down = (
        solve(ot.dist(Xs + s * step_a, Xt + s * step_b, metric), **fixed, tol=1e-11).value
        for s in (1, -1)
    )
    slope = np.sum(X_a.grad.numpy() * step_a) + np.sum(X_b.grad.numpy() * step_b)
    assert slope == pytest.approx((up - down) / 2, rel=1e-3)


def test_float32_far_from_the_origin_and_samples_that_meet():
    torch = pytest.importorskip("torch")
    X_a = torch.tensor(Xs + 1000, dtype=torch.float32, requires_grad=True)
    source = X_a.detach().double().numpy()
    target = np.r_[source[:5], Xt + 1000].astype(np.float32).astype(float)
    found = solve_sample(X_a, target, metric="euclidean")
    found.value_linear.backward()
    moves = source[:, None] - target
    units = moves / np.maximum(np.linalg.norm(moves, axis=2, keepdims=True), 1e-9)
    assert found.value.dtype == found.plan.dtype == torch.float32
    np.testing.assert_allclose(X_a.grad, np.einsum("ij,ijk->ik", found.plan, units), atol=1e-6)


def test_a_pair_of_different_classes_pulls_on_neither():
    torch = pytest.importorskip("torch")
    X_b = torch.tensor([[0.0], [3.0]], requires_grad=True)
    solve_sample([[1], [2]], X_b, labels_a=[0, 1], labels_b=[0, 0]).value.backward()
    assert X_b.grad.ravel().tolist() == pytest.approx([-1, 0], abs=1e-3)


def test_a_gradient_that_it_cannot_give_is_refused():
    torch = pytest.importorskip("torch")
    with pytest.raises(ValueError, match=r"^reg_src gets no gradient"):
        solve_sample(Xs, Xt, reg_src=torch.tensor(0.3, requires_grad=True))
    tracked = torch.tensor(Xs, requires_grad=True)
    with pytest.raises(ValueError, match=r"^metric='chebyshev' has no gradient"):
        solve_sample(tracked, Xt, metric="chebyshev")
    assert not solve_sample(tracked, Xt, metric="chebyshev", grad="detach").value.requires_grad


@pytest.mark.parametrize(
    ("name", "value"),
    [("X_a", Xs * np.nan), ("X_a", Xs[:, :1]), ("X_b", None), ("a", np.ones(3)), ("a", np.ones(18)),
     ("b", -np.ones(15)), ("labels_a", ys[1:]), ("labels_b", ys), ("metric", "far"),
     ("reg_src", -1), ("reg_tgt", "high"), ("unbalanced", 0), ("plan_init", np.ones((2, 2)))],
)  # fmt: skip
def test_bad_input_names_the_argument(name, value):
    with pytest.raises((TypeError, ValueError), match=rf"^{name}\b"):
        solve_sample(**{"X_a": Xs, "X_b": Xt, name: value})


def test_warnings_use_its_own_names_and_leave_the_estimators():
    with pytest.warns(UserWarning, match="^-1 in labels_a") as caught:
        solve_sample(Xs, Xt, labels_a=np.where(ys == 0, -1, ys))
    assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match="^-1 in ys"):
        SONTransport().fit(Xs, np.where(ys == 0, -1, ys), Xt)


def test_a_column_that_is_named_like_an_argument_keeps_its_name():
    frame = pytest.importorskip("pandas").DataFrame
    with pytest.raises(ValueError, match=r"^X_b has other .* has \['yt'\] and lacks \['ys'\]"):
        solve_sample(frame(Xs, columns=["x", "ys"]), frame(Xt, columns=["x", "yt"]))
