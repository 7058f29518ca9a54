"""compare_tasks and the tables' formats, against plain scripts, SciPy and pandas."""

import io
import pickle
import re
import warnings

import joblib
import numpy as np
import ot
import pytest
from scipy import stats
from sklearn.naive_bayes import GaussianNB

from ot_son import SONTransport, TaskComparison, compare, compare_tasks

from ..problems import clouds

rng = np.random.default_rng(0)
TASKS = {
    name: (*clouds(rng, 24, spread=1.3), *clouds(rng, 30, spread=1.3, shift=shift))
    for name, shift in (("near", 0.5), ("far", 2))
}
QUICK = {"baselines": "fixed", "verbose": False}
NAMES = ["a_b & 50% #1 {x}", r"$\oops^2~$", "[1] <b>|", "*\n\nstar", "_hidden"]


def table_of(scores, methods=None, tasks=None):
    """From an array of methods by tasks by draws."""
    return TaskComparison(
        {
            "method": methods[i] if methods else f"m{i}", "task": tasks[j] if tasks else f"t{j}",
            "draw": k, "accuracy": None if np.isnan(score) else score, "label_accuracy": None,
            "seconds": 1, "setting": {}, "oracle": i == 0,
            "error": "no" if np.isnan(score) else None,
        }
        for (i, j, k), score in np.ndenumerate(scores)
    )  # fmt: skip


def without_times(records):
    return [record | {"seconds": 0} for record in records]


def test_each_task_is_what_compare_gives_and_keeps_its_draws(capsys):
    table = compare_tasks(TASKS, n_draws=2, baselines="both")
    assert "far SONClassTransport" in capsys.readouterr().err
    found = [row for row in table["far"] if "fixed" not in row["method"]]
    alone = compare(*TASKS["far"], n_draws=2, verbose=False)
    np.testing.assert_equal(without_times(found), without_times(alone))
    assert list(table) == ["near", "far"] and len(table.records) == 2 * 11 * 2
    for name in table.tasks:
        rows = {row["method"]: row for row in table[name]}
        draws = [r["accuracy"] for r in table.records if (r["task"], r["method"]) == (name, "EMD")]
        assert (rows["EMD"]["accuracy"], rows["EMD"]["accuracy_std"]) == pytest.approx(
            (np.mean(draws), np.std(draws, ddof=1))
        )
        assert rows["lpl1"]["accuracy"] >= rows["lpl1, fixed"]["accuracy"]
    assert re.findall(r"(?m)^(\S+) \(oracle\)", table.to_latex()) == ["Sinkhorn", "lpl1", "l1l2"]


def test_a_classifier_and_fixed_settings_are_those_of_a_plain_script():
    given = GaussianNB()
    table = compare_tasks(TASKS, classifier=given, estimators={"own": given}, n_draws=1, **QUICK)
    assert not hasattr(given, "classes_") and "(oracle)" not in str(table)
    for name, (Xs, ys, Xt, yt) in TASKS.items():
        M = ot.dist(Xs, Xt)
        unit = (M - M.mean(axis=0) - M.mean(axis=1, keepdims=True)).std()
        models = {"Sinkhorn": ot.da.SinkhornTransport(unit), "SONTransport": SONTransport()}
        moved = {k: model.fit(Xs, ys, Xt).transform(Xs) for k, model in models.items()}
        found = {row["method"]: row["accuracy"] for row in table[name]}
        for method, X in (moved | {"no adaptation": Xs}).items():
            assert found[method] == GaussianNB().fit(X, ys).score(Xt, yt)
    plain, own = (
        line.split("  ", 1)[1].split() for line in np.take(str(table).split("\n"), [1, 9])
    )
    assert plain == own


def test_target_labels_choose_no_fixed_setting():
    Xs, ys, Xt, yt = TASKS["far"]
    tasks = {"true": TASKS["far"], "shuffled": (Xs, ys, Xt, np.roll(yt, 1))}
    table = compare_tasks(tasks, n_draws=1, **QUICK)
    assert [row["setting"] for row in table["true"]] == [r["setting"] for r in table["shuffled"]]


@pytest.mark.parametrize("backend", ["threading", "loky"])
def test_joblib_gives_the_serial_results(backend):
    serial, filters = compare_tasks(TASKS, n_draws=1, **QUICK), warnings.filters[:]
    with joblib.parallel_config(backend):
        spread = compare_tasks(TASKS, n_draws=1, n_jobs=2, **QUICK)
    assert without_times(spread.trials) == without_times(serial.trials)
    assert without_times(spread.records) == without_times(serial.records)
    assert warnings.filters == filters


def test_the_mean_the_rank_and_the_test():
    pd = pytest.importorskip("pandas")
    scores = np.random.default_rng(1).random((4, 9, 3)) + np.c_[[0, 0.1, 0.6, 0.2]][..., None]
    scores[3, 0] = scores[0, 0, ::-1]  # a tie
    frame, means = table_of(scores).to_frame(), scores.mean(axis=2).round(12)
    np.testing.assert_allclose(frame.iloc[:, :10], np.c_[means, means.mean(axis=1)])
    np.testing.assert_allclose(
        frame["rank"], pd.DataFrame(means).rank(ascending=False).mean(axis=1)
    )
    tests = [np.nan if k == 2 else stats.wilcoxon(means[k], means[2]).pvalue for k in range(4)]
    np.testing.assert_allclose(frame["p"], tests)
    assert frame["oracle"].tolist() == [True, False, False, False] and frame.index[1] == "m1"


def test_a_failure_ranks_last_and_a_copy_of_the_best_is_no_worse():
    scores = np.array([[[1, np.nan], [1, 1]], [[0.5, 0.7], [0.2, 0.2]], [[0.7, 0.5], [0.2, 0.2]]])
    assert table_of(scores).to_latex(deviations=False).splitlines()[4:7] == [
        r"m0 (oracle) & failed & \textbf{1.000} & - & \textbf{2.00} \\",
        r"m1 & \textbf{0.600} & 0.200 & \textbf{0.400} & \textbf{2.00} \\",
        r"m2 & \textbf{0.600} & 0.200 & \textbf{0.400} & \textbf{2.00} \\",
    ]
    assert "m0 on t0 failed: no" in str(table_of(scores))
    assert table_of(np.tile(scores, (1, 3, 1))).to_latex().splitlines()[6].endswith(r"1.000 \\")


@pytest.mark.parametrize("tasks", [5, 6])
def test_the_p_value_needs_enough_tasks_to_reach_significance(tasks):
    pytest.importorskip("pandas")
    table = table_of(np.random.default_rng(0).random((2, tasks, 1)) + np.c_[[0, 1]][..., None])
    assert ("& p" in table.to_latex()) == ("Wilcoxon" in str(table)) == (tasks == 6)
    np.testing.assert_allclose(table.to_frame()["p"].iloc[0], 2 / 64 if tasks == 6 else np.nan)


def test_latex_is_booktabs_and_names_stay_text():
    table = table_of(np.random.default_rng(0).random((5, 2, 2)), NAMES, NAMES[:2])
    for shown in (table, table[NAMES[0]]):
        lines = shown.to_latex().splitlines()
        assert [lines[k] for k in (1, 3, -2)] == [r"\toprule", r"\midrule", r"\bottomrule"]
        assert [line.split(" & ")[0].removesuffix(" (oracle)") for line in lines[4:-2]] == [
            r"a\_b \& 50\% \#1 \{x\}",
            r"\$\textbackslash{}oops\textasciicircum{}2\textasciitilde{}\$",
            r"{[}1{]} \textless{}b\textgreater{}\textbar{}",
            "{*} star",
            r"\_hidden",
        ]
        assert re.search(r"\\textbf\{0\.\d{3} \$\\pm\$ 0\.\d{3}\}", shown.to_latex())
        assert "<b>" not in shown._repr_html_()


def test_the_plots_show_each_score_and_name():
    plt = pytest.importorskip("matplotlib.pyplot")
    scores = np.random.default_rng(0).random((5, 2, 3))
    table, means = table_of(scores, NAMES, NAMES[:2]), scores.mean(axis=2)
    ax, other = table.plot(), table[NAMES[1]].plot()
    dots = [container[0].get_xdata() for container in ax.containers]
    np.testing.assert_allclose(np.array(dots, float), np.c_[means, means.mean(axis=1)])
    np.testing.assert_allclose(other.containers[0][0].get_xdata().astype(float), means[:, 1])
    assert ax.get_legend().get_texts()[-1].get_text() == other.get_yticklabels()[-1].get_text()
    for axes in (ax, other):
        axes.figure.savefig(io.BytesIO())  # which fails if it takes a name for mathematics
        plt.close(axes.figure)


def test_a_later_format_is_refused():
    table = table_of(np.ones((1, 1, 1)))
    table._format += 1
    with pytest.raises(ValueError, match="upgrade"):
        pickle.loads(pickle.dumps(table))


@pytest.mark.parametrize(
    ("message", "options"),
    [("tasks must", {"tasks": {}}), ("tasks must", {"tasks": list(TASKS.values())}),
     (r"tasks\['a'\] must", {"tasks": {"a": TASKS["far"][:3]}}),
     (r"tasks\['a'\]: yt", {"tasks": {"a": (*TASKS["far"][:3], None)}}),
     ("tasks has the name 'mean'", {"tasks": {"mean": TASKS["far"]}}),
     ("tasks has the name '1'", {"tasks": {1: TASKS["far"], "1": TASKS["far"]}}),
     ("classifier", {"classifier": GaussianNB}), ("baselines", {"baselines": "best"}),
     ("n_draws", {"n_draws": 0}), ("n_jobs", {"n_jobs": 0})],
)  # fmt: skip
def test_bad_input_names_the_argument(message, options):
    with pytest.raises((TypeError, ValueError), match=f"^{message}"):
        compare_tasks(**{"tasks": TASKS, "verbose": False} | options)
