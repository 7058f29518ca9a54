"""solve_sample, against the estimator and against POT."""

import numpy as np
import ot
import pytest

from ot_son import SONTransport, auto_weights, solve, solve_sample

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


@pytest.mark.parametrize(
    ("name", "value"),
    [("X_a", Xs), ("X_b", Xt), ("a", ot.unif(18)), ("b", ot.unif(15)), ("reg_src", 0.3),
     ("reg_tgt", 0.1), ("reg_m", 2.0), ("unbalanced", 90.0)],
)  # fmt: skip
def test_the_values_refuse_a_gradient_and_show_the_forms_that_have_one(name, value):
    torch = pytest.importorskip("torch")
    given = {"X_a": Xs, "X_b": Xt, "unbalanced_type": "L2"}
    given[name] = torch.tensor(value, requires_grad=True)
    found = solve_sample(**given)
    for number in (found.value, found.value_linear):
        with pytest.raises(ValueError, match=r"auto_weights.*\(result.plan \* M\)\.sum\(\)"):
            number.backward()
    assert not found.plan.requires_grad
    assert not getattr(solve_sample(**given, grad="detach").value, "requires_grad", False)


def test_solve_with_auto_weights_has_the_gradient_of_its_value():
    torch = pytest.importorskip("torch")
    M = ot.dist(X_a := torch.tensor(Xs, requires_grad=True), torch.tensor(Xt))
    R, S = auto_weights(M, ys, X_a=X_a, X_b=Xt)
    (value := solve(M, reg=1, R=R, S=S, tol=1e-10).value).backward()
    step = 1e-5 * np.random.default_rng(1).normal(size=Xs.shape)
    up, down = (solve(ot.dist(Xs + s * step, Xt), reg=1, R=R, S=S, tol=1e-11) for s in (1, -1))
    assert np.sum(X_a.grad.numpy() * step) == pytest.approx((up.value - down.value) / 2, rel=1e-3)
    assert value.item() == pytest.approx(solve_sample(Xs, Xt, labels_a=ys, tol=1e-8).value)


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
