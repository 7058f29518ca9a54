"""Grids and further rows, against plain scripts."""

import io

import numpy as np
import ot
import pytest
import sklearn
from sklearn.linear_model import LogisticRegression
from sklearn.neighbors import KNeighborsClassifier

from ot_son import SONClassTransport, SONTransport, compare_tasks

from ..problems import clouds

rng = np.random.default_rng(1)
(Xs, ys), (Xt, yt) = clouds(rng, 30, spread=1.5), clouds(rng, 36, spread=1.5, shift=3)
STRENGTHS = {"reg_src": [0, 0.3], "reg_tgt": (0, 0.1, 0.3)}


def table_of(scale=1, **options):
    task = Xs * scale, ys, Xt * scale, yt
    return compare_tasks(
        {"t": task}, **{"baselines": "fixed", "n_draws": 1} | options, verbose=False
    )


def rows_of(table):
    return {row["method"]: row for row in table["t"]}


def by_nearest(model):
    return KNeighborsClassifier(1).fit(model.fit(Xs, ys, Xt).transform(Xs), ys).score(Xt, yt)


class Centring:
    """A method as people write one: no base class, no transform, and names of its own."""

    fits = 0

    def __init__(self, step=0.0):
        self.step = step

    def fit(self, source, labels, target):
        Centring.fits += 1
        shift = self.step * (target.mean(axis=0) - source.mean(axis=0))
        self.model = KNeighborsClassifier(1).fit(source + shift, labels)

    def predict(self, X):
        return self.model.predict(X)


def centred(step):
    model = Centring(step)
    model.fit(Xs, ys, Xt)
    return np.mean(model.predict(Xt) == yt)


@pytest.fixture(scope="module")
def tuned():
    Centring.fits, mine = 0, Centring()
    grids = {"SONTransport": STRENGTHS, "mine": {"step": np.r_[0, 1, -1]}, "lpl1": {"reg": [1, 2]}}
    table = table_of(estimators={"mine": mine}, grids=grids, baselines="both")
    assert Centring.fits == 3 and vars(mine) == {"step": 0}  # its default is on its grid
    return table


def test_any_row_is_tuned_as_an_oracle_and_keeps_its_default(tuned):
    rows = rows_of(tuned)
    scores = [by_nearest(SONTransport(s, t)) for s in (0, 0.3) for t in (0, 0.1, 0.3)]
    tried = [run["accuracy"] for run in tuned.trials if run["method"] == "SONTransport"]
    assert tried == [*scores, by_nearest(SONTransport())] and len(set(scores)) > 1
    assert rows["SONTransport"]["accuracy"] == max(scores)
    assert rows["SONTransport, fixed"]["accuracy"] == tried[-1]
    assert rows["mine"]["label_accuracy"] == centred(1) > centred(0)
    assert rows["mine, fixed"]["label_accuracy"] == centred(0)
    assert rows["mine"]["setting"] == {"step": 1} and rows["lpl1"]["setting"]["eta"] == 1
    oracles = [name for name in rows if rows[name]["oracle"]]
    assert oracles == ["Sinkhorn", "lpl1", "l1l2", "SONTransport", "mine"]
    assert sum(run["method"] == "Sinkhorn" for run in tuned.trials) == 4
    assert "reg_src=auto" in str(tuned["t"]) and "mine (oracle)" in str(tuned)


def test_a_grid_of_one_setting_is_no_oracle():
    table = table_of(grids={"SONTransport": {"reg_tgt": [0]}})
    assert rows_of(table)["SONTransport"]["accuracy"] == by_nearest(SONTransport(reg_tgt=0))
    assert "oracle" not in str(table) + table.describe()


def test_a_default_that_does_not_equal_itself_is_still_the_default():
    table = table_of(estimators={"mine": Centring(np.nan)}, grids={"mine": {"step": [0, 1]}})
    assert [run["default"] for run in table.trials if run["method"] == "mine"] == [0, 0, 1]


def test_the_protocol_is_described(tuned):
    text = tuned.describe()
    for part in (
        "1 task,", "1 draw of all", "1-NN on the moved source", "mine from step in {0, 1, -1}",
        "SONTransport from reg_src in {0, 0.3} and reg_tgt in {0, 0.1, 0.3}", "Sinkhorn had reg=1",
    ):  # fmt: skip
        assert part in text
    assert "Wilcoxon" not in text and tuned["t"].describe() == text
    assert "LogisticRegression(C=3)" in table_of(classifier=LogisticRegression(C=3)).describe()


def test_sensitivity_is_a_curve_or_a_heat_map_with_the_default_marked(tuned):
    plt = pytest.importorskip("matplotlib.pyplot")
    curve, heat = tuned.plot_sensitivity("mine"), tuned["t"].plot_sensitivity("SONTransport")
    assert list(curve.containers[0][0].get_ydata()) == [centred(step) for step in (0, 1, -1)]
    assert curve.lines[-1].get_xydata().tolist() == [[0, centred(0)]]
    assert (heat.get_xlabel(), heat.get_ylabel()) == ("reg_src", "reg_tgt")
    assert heat.images[0].get_array()[2, 0] == by_nearest(SONTransport(0, 0.3))
    assert heat.figure.axes[1].lines[0].get_ydata()[0] == by_nearest(SONTransport())
    for ax in (curve, heat, tuned.plot_sensitivity("l1l2")):
        ax.figure.savefig(io.BytesIO())
        plt.close(ax.figure)
    with pytest.raises(ValueError, match=r"^name must be one of the tuned rows"):
        tuned.plot_sensitivity("EMD")


def test_raw_costs_are_marked_with_the_strength_that_matches_ours():
    M = ot.dist(100 * Xs, 100 * Xt)
    unit = (M - M.mean(axis=0) - M.mean(axis=1, keepdims=True)).std()
    estimators = {
        "raw": ot.da.SinkhornLpl1Transport(reg_e=1),
        "matched": ot.da.SinkhornTransport(reg_e=unit),
        "normed": ot.da.SinkhornTransport(norm="max"),
    }
    table = table_of(100, estimators=estimators)
    assert rows_of(table)["matched"]["accuracy"] == rows_of(table)["Sinkhorn"]["accuracy"]
    assert "raw on t failed: FloatingPointError" in str(table)
    for text in (str(table), str(table["t"]), table._repr_html_()):
        assert "raw (raw costs)" in text and f"reg_e={unit:.3g} on t" in text
        assert "normed (raw" not in text


def test_skada_methods_are_those_of_a_plain_script():
    with sklearn.config_context(enable_metadata_routing=True):
        skada = pytest.importorskip("skada")
        pipeline = skada.make_da_pipeline(skada.CORALAdapter(), KNeighborsClassifier(1))
        estimators = {"pipeline": pipeline, "adapter": skada.CORALAdapter()}
        estimators["whole"] = skada.JDOTClassifier(n_iter_max=2)
        rows = rows_of(table_of(estimators=estimators))
        pipeline.fit(np.r_[Xs, Xt], np.r_[ys, 0 * yt - 1], sample_domain=np.r_[0 * ys, 0 * yt - 1])
        expected = np.mean(pipeline.predict(Xt) == yt)
    assert rows["pipeline"]["label_accuracy"] == rows["adapter"]["accuracy"] == expected
    assert expected > rows["no adaptation"]["accuracy"] and rows["whole"]["error"] is None


def test_the_estimators_say_whose_weights_they_had_and_whether_they_standardised():
    text = SONTransport().fit(Xs, ys, Xt).describe()
    assert "not those of the paper" in text and "not standardised" in text
    assert "not those of the paper" not in SONTransport(kernel="uniform").fit(Xs, ys, Xt).describe()
    assert "not standardised" in SONClassTransport().fit(Xs, ys, Xt).describe()
    wide = (np.c_[X, 1e4 * rng.normal(size=len(X))] for X in (Xs, Xt))
    assert "were standardised" in SONClassTransport().fit(next(wide), ys, next(wide)).describe()


@pytest.mark.parametrize(
    "grids",
    [[1], {"nobody": {"reg": [1]}}, {"EMD": {"reg": [1]}}, {"Sinkhorn": {"reg_e": [1]}},
     {"Sinkhorn": {}}, {"Sinkhorn": {"reg": 1}}, {"Sinkhorn": {"reg": []}},
     {"SONTransport": {"kernel": "knn"}}],
)  # fmt: skip
def test_a_bad_grid_is_named(grids):
    with pytest.raises((TypeError, ValueError), match=r"^grids"):
        table_of(grids=grids)
