import numpy as np
import pytest

import ot_son

from .test_structure import planted

plt = pytest.importorskip("matplotlib.pyplot")
p, ys, yt = planted(0)


@pytest.fixture
def axes():
    yield plt.subplots(1, 2)[1]
    plt.close("all")


def test_blocks_orders_both_matrices(axes):
    plan = ot_son.son_regularized(**p)
    assert ot_son.plot.blocks(plan, p["M"], ax=axes) is axes
    order = np.ix_(np.argsort(ys, kind="stable"), np.argsort(yt, kind="stable"))
    for ax, matrix in zip(axes, (plan, p["M"]), strict=True):
        np.testing.assert_array_equal(ax.images[0].get_array(), matrix[order])
    with pytest.raises(ValueError, match="ax"):
        ot_son.plot.blocks(plan, p["M"], ax=axes[0])


def test_transported_shows_the_barycentres(axes):
    Xs, Xt = np.random.default_rng(0).normal(size=(2, 5, 2))
    ax = ot_son.plot.transported(np.eye(5)[::-1], Xs, Xt, list("aabbc"), ax=axes[0])
    np.testing.assert_allclose(ax.collections[2].get_offsets(), Xt[::-1])
    assert len(ot_son.plot.transported(np.eye(5), np.eye(5), np.eye(5)).collections) == 3


def test_path_and_convergence(axes):
    path = ot_son.son_path(p["a"], p["b"], p["M"], [100, p["reg"]])
    assert ot_son.plot.cluster_path(path, ax=axes[0]).lines[0].get_ydata().tolist() == [3, 1]
    line = ot_son.plot.convergence(path[1], ax=axes[1]).lines[0]
    assert line.get_xdata().tolist() == path[1].log["checks"]


def test_the_class_plots_show_the_fit():
    X, y = np.repeat([[0.0, 0, 0], [9, 0, 0]], 8, axis=0), np.repeat(["a", "b"], 8)
    X += 0.1 * np.random.default_rng(0).normal(size=X.shape)
    model = ot_son.SONClassTransport(reject=True).fit(X, y, np.r_[X[4:], [[0, 50, 0]]])
    bars = ot_son.plot.proportions(model, [*y[4:], "c"]).patches
    np.testing.assert_allclose([bar.get_height() for bar in bars], [0.5, 0.5, *[1 / 3, 2 / 3] * 2])
    groups = ot_son.plot.labelled_target(model).collections
    assert {g.get_label(): len(g.get_offsets()) for g in groups} == {"rejected": 1, "a": 4, "b": 8}


def test_class_names_stay_text():
    X, names = np.repeat([[0.0, 0], [9, 0]], 8, axis=0), ["$1_$2", "_other"]
    model = ot_son.SONClassTransport().fit(X, np.repeat(names, 8), X)
    bars, points = ot_son.plot.proportions(model), ot_son.plot.labelled_target(model)
    curves = ot_son.plot.convergence(ot_son.solve(np.eye(2)), label=names[0])
    ot_son.plot.convergence(ot_son.solve(np.eye(2)), label=names[1], ax=curves)
    for ax in (bars, points, curves):
        ax.figure.canvas.draw()
        texts = ax.get_xticklabels() if ax is bars else ax.get_legend().get_texts()
        assert [text.get_text().replace("\\$", "$") for text in texts] == names


def test_transported_matches_columns_by_name():
    X = pytest.importorskip("pandas").DataFrame({"p": [0.0, 1], "q": [5.0, 7]})
    ax = ot_son.plot.transported(np.eye(2), X, X[["q", "p"]])
    np.testing.assert_allclose(ax.collections[2].get_offsets(), X)


@pytest.mark.parametrize("kind", ["fit", "rank", "source", "target", "clusters"])
def test_blocks_sorts_by_a_fit_or_by_the_labels_of_either_side(kind, axes):
    rng, y = np.random.default_rng(0), np.arange(90) % 3
    Xs, Xt = rng.normal([9 * np.eye(3)[y]] * 2)
    model = ot_son.SONTransport(rank=30 if kind == "rank" else None).fit(Xs, y, Xt)
    given = {"fit": model, "rank": model, "clusters": ot_son.SONCoclustering().fit(Xs, Xt)}
    labels = {} if kind in given else {f"{kind}_labels": np.array([*"abc"])[y]}
    ot_son.plot.blocks(given.get(kind, model.coupling_), ax=axes[0], **labels)
    shown = np.asarray(axes[0].images[0].get_array())
    assert np.trace(shown.reshape(3, 30, 3, 30).sum(axis=(1, 3))) > 0.98 * shown.sum()
