"""son_loss, against the solve that it stands for and on batches that are plain or poor."""

import warnings

import numpy as np
import ot
import pytest

from ot_son import son_loss

from .problems import clouds

torch = pytest.importorskip("torch")
from .devices import host  # noqa: E402


def batch(m, n, classes=3, spread=0.2):
    rng = np.random.default_rng(0)
    (Xs, ys), (Xt, yt) = clouds(rng, m, classes, spread), clouds(rng, n, classes, spread, 0.3)
    return Xs, ys, Xt, yt


def plan_of(M, *arguments, **options):
    M = M.clone().requires_grad_()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        loss = son_loss(M, *arguments, **options)
    loss.backward()
    assert loss.shape == () and loss.device == M.device and torch.isfinite(M.grad).all()
    return host(M.grad), loss


@pytest.mark.parametrize(("m", "n"), [(8, 8), (32, 32), (100, 37), (16, 200), (1024, 1024)])
@pytest.mark.parametrize("features", [True, False])
def test_the_gradient_is_a_plan_that_follows_plain_classes(real_place, m, n, features):
    Xs, ys, Xt, yt = batch(m, n)
    M, given = ot.dist(Xs, Xt), {"X_a": real_place(Xs), "X_b": real_place(Xt)} if features else {}
    plan, loss = plan_of(real_place(M), torch.tensor(ys), **given)
    assert plan.min() >= 0 and 0.5 < plan.sum() < 1.2
    assert plan[ys[:, None] == yt].sum() > 0.99 * plan.sum()
    assert loss.item() == pytest.approx(np.sum(plan * M), rel=1e-12)


def test_without_penalty_or_relaxation_it_is_exact_transport():
    Xs, ys, Xt, _ = batch(20, 25)
    M = ot.dist(Xs, Xt)
    loss = son_loss(torch.tensor(M), ys, reg_src=0, reg_m=np.inf)
    assert loss.item() == pytest.approx(ot.emd2([], [], M))


def test_each_penalty_makes_its_side_travel_alike():
    Xs, ys, Xt, _ = batch(18, 18)
    M, exact = torch.tensor(ot.dist(Xs, Xt)), {"X_a": Xs, "X_b": Xt, "reg_m": np.inf}
    plain = plan_of(M, ys, **exact, reg_src=0)[0]
    rows, columns = (plan_of(M, ys, **exact, reg_src=s, reg_tgt=t)[0] for s, t in np.eye(2) / 5)
    assert np.ptp(plain[::3], axis=0).max() > 0.05
    assert max(np.ptp(rows[::3], axis=0).max(), np.ptp(columns[:, ::3], axis=1).max()) < 0.002


def test_a_class_that_the_other_batch_lacks_is_left_behind():
    Xs, ys, Xt, yt = batch(60, 60)
    plan, _ = plan_of(torch.tensor(ot.dist(Xs, Xt[yt > 0])), ys)
    assert plan[ys == 0].sum() < 0.05 * plan.sum()


def test_the_plan_is_free_of_the_costs_units():
    Xs, ys, Xt, _ = batch(30, 30, spread=1)
    M = torch.tensor(ot.dist(Xs, Xt))
    np.testing.assert_allclose(plan_of(1e4 * M + 5e5, ys)[0], plan_of(M, ys)[0], atol=1e-4)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32])
def test_half_precision_and_autocast(real_place, dtype):
    Xs, ys, Xt, _ = batch(64, 64)
    M = ot.dist(Xs, Xt)
    with torch.autocast(real_place.device.type, torch.bfloat16):
        plan, loss = plan_of(real_place(M, dtype), ys, X_a=real_place(Xs, dtype))
    exact, value = plan_of(torch.tensor(M), ys, X_a=Xs)
    assert loss.dtype == torch.float32 and loss.item() == pytest.approx(value.item(), rel=0.03)
    assert plan.sum() == pytest.approx(exact.sum(), rel=0.03)


def test_the_loss_is_on_the_device_of_the_costs(place):
    Xs, ys, Xt, _ = batch(12, 12)
    M = ot.dist(Xs, Xt)
    loss = son_loss(place(M), place(ys, torch.int64), X_b=place(Xt))
    assert loss.device == place.device
    assert host(loss) == pytest.approx(son_loss(torch.tensor(M), ys, X_b=Xt).item())


@pytest.mark.parametrize(
    "labels", [np.zeros(8, int), np.arange(8), None, list("aabbccdd")], ids=str
)
@pytest.mark.parametrize("kind", ["random", "zero", "equal rows", "outlier", "tiny", "one target"])
def test_a_poor_batch_gives_a_loss_in_silence(rng, labels, kind):
    M = {
        "random": rng.random((8, 8)), "zero": np.zeros((8, 8)),
        "equal rows": np.tile(rng.random(8), (8, 1)),
        "outlier": rng.random((8, 8)) + 1e12 * np.eye(8)[0], "tiny": 1e-30 * rng.random((8, 8)),
        "one target": rng.random((8, 1)),
    }[kind]  # fmt: skip
    plan, loss = plan_of(torch.tensor(M), labels, X_a=np.zeros((8, 3)))
    assert torch.isfinite(loss) and 0.1 < plan.sum() < 2


def test_an_overflow_is_named():
    Z = 300 * torch.eye(8, dtype=torch.float16)
    with pytest.raises(
        ValueError, match=r"^M holds infinity, as after an overflow in torch.float16"
    ):
        son_loss(((Z[:, None] - Z) ** 2).sum(2), np.arange(8) % 2)


@pytest.mark.parametrize(
    ("name", "value"),
    [("M", np.ones((4, 3))), ("M", torch.ones(4)), ("M", torch.full((4, 3), torch.nan)),
     ("M", torch.ones(0, 3)), ("labels_a", [0, 1]), ("X_a", np.ones((3, 2))), ("X_b", np.ones(3)),
     ("reg_src", -1), ("reg_tgt", "a"), ("reg_m", 0)],
)  # fmt: skip
def test_bad_input_names_the_argument(name, value):
    with pytest.raises((TypeError, ValueError), match=f"^{name}"):
        son_loss(**{"M": torch.ones(4, 3), "labels_a": [0, 0, 1, 1], name: value})
