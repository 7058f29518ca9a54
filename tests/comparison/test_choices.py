"""The rows, the classifier and the scoring that a user chooses, against plain scripts."""

import numpy as np
import ot
import pytest
from sklearn import metrics
from sklearn.naive_bayes import GaussianNB

from ot_son import SONTransport, compare, compare_tasks

from ..problems import clouds

rng = np.random.default_rng(2)
(Xs, ys), (Xt, yt) = clouds(rng, 30, spread=1.5), clouds(rng, 60, spread=1.5, shift=1)
Xt, yt = Xt[(yt == 0) | (np.arange(60) < 20)], yt[(yt == 0) | (np.arange(60) < 20)]


def table_of(ys=ys, yt=yt, **options):
    return compare(Xs, ys, Xt, yt, n_draws=1, verbose=False, **options)


def test_methods_chooses_the_rows_and_their_order():
    table = table_of(methods=["SONTransport", "EMD"], estimators={"lpl1": GaussianNB()})
    assert [row["method"] for row in table] == ["SONTransport", "EMD", "lpl1"]
    text = table.describe()
    assert " EMD had squared" in text and "l1l2" not in text and "SONClassTransport" not in text
    assert "For EMD, the map was the barycentres" in text and "No source was moved for lpl1" in text
    assert "For SONTransport, the map was transport of each class" in text
    own = {"mine": SONTransport(mapping="barycentric")}
    tasks = compare_tasks({"t": (Xs, ys, Xt, yt)}, methods=[], estimators=own, verbose=False)
    assert tasks.methods == ["mine"] and "For mine, the map was the bary" in tasks.describe()


@pytest.mark.parametrize("scoring", ["balanced_accuracy", "f1_macro", "matthews_corrcoef"])
def test_the_scoring_and_the_classifier_are_scikit_learns(scoring):
    names = np.array(["b", "c", "a"])
    options = {"methods": ["SONTransport"], "classifier": GaussianNB(), "scoring": scoring}
    table, model = table_of(names[ys], names[yt], **options), SONTransport().fit(Xs, ys, Xt)
    expected = metrics.get_scorer(scoring)(GaussianNB().fit(model.transform(Xs), ys), Xt, yt)
    assert table[0]["accuracy"] == pytest.approx(expected)
    assert expected != pytest.approx(table_of(**options | {"scoring": "accuracy"})[0]["accuracy"])
    assert f"mean {scoring} over" in table.describe() and "GaussianNB()" in table.describe()
    assert str(table).split()[1] == scoring
    tasks = compare_tasks({"t": (Xs, ys, Xt, yt)}, n_draws=1, verbose=False, **options)
    assert tasks["t"][0]["accuracy"] == pytest.approx(expected) and scoring in str(tasks)


def test_the_positive_class_is_the_users_1():
    source, target = 1 + (ys > 0), 1 + (yt > 0)
    table = table_of(source, target, methods="no adaptation", classifier=GaussianNB(), scoring="f1")
    predicted = GaussianNB().fit(Xs, source).predict(Xt)
    assert table[0]["accuracy"] == pytest.approx(metrics.f1_score(target, predicted))


class Lost:
    def fit(self, Xs, ys, Xt):
        pass

    def predict(self, Xt):
        return np.full(len(Xt), np.nan)


def test_an_invalid_or_failing_setting_gets_no_score():
    table = table_of(
        methods=["Sinkhorn", "lpl1", "l1l2", "SONTransport"],
        estimators={"POT": ot.da.SinkhornTransport(reg_e=-10), "lost": Lost()},
        grids={
            "Sinkhorn": {"reg": [-1, 1]}, "lpl1": {"reg": [-1]}, "l1l2": {"eta": [-1, np.nan]},
            "SONTransport": {"reg_src": [-1]},
        },
    )  # fmt: skip
    assert table[0]["setting"] == {"reg": 1} and table[0]["accuracy"] > 0.5
    assert all(row["error"] and np.isnan(row["accuracy"]) for row in table[1:])
    assert table.trials[0]["accuracy"] is None and "0.000" not in str(table)
    assert "Sinkhorn at reg=-1 failed: ValueError: reg must be" in str(table)


@pytest.mark.parametrize(
    ("name", "value"),
    [("methods", ["emd"]), ("methods", []), ("methods", {"mine": GaussianNB()}), ("methods", 3),
     ("scoring", "acuracy"), ("scoring", "roc_auc_ovr"), ("scoring", "f1"), ("scoring", None),
     ("classifier", GaussianNB)],
)  # fmt: skip
def test_bad_input_names_the_argument(name, value):
    with pytest.raises((TypeError, ValueError), match=f"^{name}"):
        table_of(**{name: value})
