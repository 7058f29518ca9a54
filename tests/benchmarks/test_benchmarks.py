"""The benchmark suite, on data that the tests make up."""

import csv
import hashlib
import json
import threading
import time
from dataclasses import replace
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from unittest.mock import patch

import joblib
import numpy as np
import ot
import pytest
from scipy.io import savemat
from sklearn.ensemble import RandomForestClassifier
from sklearn.neighbors import KNeighborsClassifier
from sklearn.svm import SVC

from benchmarks import accuracy, data, demo, download, publish, runner, studies, tasks
from benchmarks.accuracy import (
    classifiers,
    families,
    family_tables,
    few_labels,
    loaders,
    paper,
    protocols,
    published,
    training,
)
from benchmarks.methods import METHODS, Method, grid, sinkhorn
from benchmarks.speed import gpu, measure, workloads
from benchmarks.speed.cliffs import strengths
from benchmarks.speed.conic import seconds_to
from benchmarks.speed.mechanisms import MECHANISMS
from ot_son import SONClassTransport, solve

from ..problems import clouds


def toy(folder=None, draws=2, spread=0.2):
    for draw in range(draws):
        rng = np.random.default_rng(draw)
        for name in ("tuning", "held"):
            source, target = clouds(rng, 18, 3, spread), clouds(rng, 15, 3, spread, shift=0.3)
            yield tasks.Task(name, source, target, draw, development=name == "tuning")


def table(path):
    with path.open(encoding="utf-8") as file:
        header, *rows = csv.reader(file)
    return {row[0]: dict(zip(header, row, strict=True)) for row in rows}


def trust(monkeypatch, path):
    monkeypatch.setitem(data.SHA256, path.name, hashlib.sha256(path.read_bytes()).hexdigest())


@pytest.fixture
def server(tmp_path, monkeypatch):
    """The folder that a local stand-in for the data's host serves."""
    handler = partial(SimpleHTTPRequestHandler, directory=tmp_path / "served")
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as host:
        threading.Thread(target=host.serve_forever, daemon=True).start()
        monkeypatch.setattr(download, "SERVER", f"http://127.0.0.1:{host.server_port}")
        monkeypatch.setenv("OT_SON_DATA", str(tmp_path / "cache"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield tmp_path / "served"
        host.shutdown()


def test_data_is_downloaded_once_and_verified(server, monkeypatch):
    path = server.joinpath(*download.SOURCES["pathbased.txt"], "pathbased.txt")
    path.parent.mkdir(parents=True)
    path.write_text("1 2 3\n4 5 6\n")
    with pytest.raises(data.DataError, match="SHA256"):
        data.path_based(None)
    trust(monkeypatch, path)
    assert sorted(data.path_based(None)[1]) == [3, 6]
    path.unlink()
    assert sorted(data.path_based(None)[1]) == [3, 6]


@pytest.fixture
def toy_families(monkeypatch):
    rng = np.random.default_rng(0)
    pair = {"1-2": (clouds(rng, 60, 4, spread=0.1), clouds(rng, 80, 4, spread=0.1))}
    monkeypatch.setattr(families, "FAMILIES", dict.fromkeys(("gas", "b"), lambda _: pair))


def test_each_mix_is_what_its_name_says(toy_families):
    drawn = {task.name.split()[2]: task for task in families.families(None, 1)}
    sizes = {mix: sorted(np.bincount(t.target[1], minlength=4)) for mix, t in drawn.items()}
    assert tuple(sizes) == families.MIXES and sum(sizes["small"]) == 20
    assert [sizes[mix] for mix in families.MILD] == [[20] * 4, [0, 20, 20, 20], [4, 7, 12, 20]]
    assert sizes["few"] == [0, 0, 0, 20] and sizes["dominant"][-1] / sum(sizes["dominant"]) == 0.8
    whole, halves = (
        {tuple(x) for X, _ in domains for x in X}
        for domains in ([drawn["found"].source], [drawn["same"].source, drawn["same"].target])
    )
    assert halves <= whole and len(halves) == 30 + sum(sizes["same"])
    raw, scaled = families.FAMILIES["gas"](None)["1-2"], next(families.families(None, 1))
    standardised = (raw[1][0] - raw[0][0].mean(axis=0)) / raw[0][0].std(axis=0)
    np.testing.assert_allclose(np.sort(scaled.target[0], 0), np.sort(standardised, 0))


def test_the_families_get_their_tables(toy_families, tmp_path):
    options = ["--out", str(tmp_path), "--draws", "1", "--jobs", "1", "--mixes", "found", "missing"]
    for name in ("families", "unseen"):
        accuracy.main([name, *options, "--methods", "smoothed logistic", "JCPOT", "SONClass"])
    scores = table(tmp_path / "families-accuracy.csv")
    assert {row["mean"] for name, row in scores.items() if "labels" in name} == {"1.000"}
    mixes = table(tmp_path / "summary-mixes.csv")
    assert {(row["missing"], row["few"]) for row in mixes.values()} == {("1.000", "-")}
    assert table(tmp_path / "summary-confidence.csv")["SONClass"]["Error of the shares"] == "0.000"
    assert table(tmp_path / "families-unseen.csv")["unseen"]["mean"] == "1.00"


def nearest_accuracy(task):
    return KNeighborsClassifier(1).fit(*task.source).score(*task.target)


def test_each_cell_of_the_families_tables_is_its_own_score(tmp_path, monkeypatch):
    def overlapping(spread):
        rng = np.random.default_rng(0)
        pair = clouds(rng, 90, 4, spread), clouds(rng, 140, 4, spread, shift=0.3)
        return lambda _: {"1-2": pair}

    monkeypatch.setattr(families, "FAMILIES", {"near": overlapping(1), "far": overlapping(2)})
    methods = {
        "none": nearest_accuracy,
        "SONClass": lambda t: SONClassTransport().fit(*t.source, t.target[0]).score(*t.target),
    }
    options = ["--out", str(tmp_path), "--draws", "1", "--jobs", "1", "--methods", *methods]
    accuracy.main(["families", *options])
    by_mix, by_family = (
        table(tmp_path / f"{k}.csv") for k in ("summary-mixes", "families-accuracy")
    )
    for (name, score), reading in zip(methods.items(), ("1-NN", "labels"), strict=True):
        scores = np.reshape([score(task) for task in families.families(None, 1)], (2, -1))
        cells = [by_mix[name][mix] for mix in families.MIXES]
        assert cells == [f"{mean:.3f}" for mean in scores.mean(axis=0)] and len(set(cells)) > 5
        cells = [by_family[f"{name}: {reading}"][family] for family in ("near", "far")]
        assert cells == [f"{mean:.3f}" for mean in scores.mean(axis=1)]


def test_each_cell_of_a_suites_table_is_its_own_score(tmp_path, monkeypatch):
    def exact_accuracy(task):
        moved = ot.da.EMDTransport().fit_transform(Xs=task.source[0], Xt=task.target[0])
        return nearest_accuracy(replace(task, source=(moved, task.source[1])))

    overlapping = partial(toy, spread=2.2)
    monkeypatch.setitem(tasks.SUITES, "toy", overlapping)
    options = ["--out", str(tmp_path), "--draws", "1", "--jobs", "1", "--methods", "none", "EMD"]
    accuracy.main(["toy", *options])
    fixed, scores = table(tmp_path / "toy-fixed-nearest.csv"), {}
    for task in overlapping(draws=1):
        scores |= {
            (task.name, "none"): nearest_accuracy(task),
            (task.name, "EMD"): exact_accuracy(task),
        }
    found = {(task.split()[0], k): row[task] for k, row in fixed.items() for task in list(row)[1:3]}
    assert found == {k: f"{v:.3f}" for k, v in scores.items()}
    assert len(set(scores.values())) > 2


def test_few_labels_are_scored_on_the_other_targets(toy_families, tmp_path, monkeypatch):
    def parrot(Xs, ys, Xt, known):
        yield "", known

    monkeypatch.setattr(few_labels, "SHIFTS", ())
    monkeypatch.setitem(few_labels.METHODS, "parrot", parrot)
    accuracy.main(["labels", "--out", str(tmp_path), "--draws", "1", "--jobs", "1"])
    with (tmp_path / "few-labels-by-task.csv").open() as file:
        rows = {(row["Method"], row["Labels"]): row for row in csv.DictReader(file)}
    turned = {names: float(row["moons 90"]) for names, row in rows.items()}
    assert turned["parrot", "20 random"] == 0 and turned[few_labels.UNAIDED, "20 random"] < 0.6
    assert turned["SONClass", "20 random"] > 0.9
    assert turned["1-NN on the labels alone", "20 suggested"] > 0.9
    assert rows["SONClass", "15 of one class"]["found"] == "1.000"
    assert rows["logistic on both domains", "20 random"]["found"] == "1.000"


def test_a_published_protocol_is_scored_by_its_classifier_on_held_out_targets(tmp_path):
    options = ["--out", str(tmp_path), "--draws", "1", "--jobs", "1", "--benchmarks", "moons"]
    accuracy.main(["published", *options, "--methods", "none", "EMD", "logistic"])
    scores = []
    for task in published.published("moons", None, 1):
        (Xs, ys), Xt = task.source, task.target[0]
        moved = ot.da.EMDTransport().fit_transform(Xs=Xs, Xt=Xt)
        scores.append([SVC().fit(X, ys).score(*task.held_out) for X in (Xs, moved)])
    found = {k: row["moons"] for k, row in table(tmp_path / "published-accuracy.csv").items()}
    assert [found["none"], found["EMD"]] == [f"{mean:.3f}" for mean in np.mean(scores, axis=0)]
    labels = table(tmp_path / "published-labels.csv")
    assert found["logistic (oracle)"] == labels["logistic (oracle)"]["moons"]
    assert found["best published"].startswith("0.844")


def test_subsets_follow_their_protocol(monkeypatch):
    monkeypatch.setattr(data, "office", lambda *_: clouds(np.random.default_rng(0), 90))
    drawn = published.published("surf subsets", None, 2)
    sizes = {t.name: (*np.bincount(t.source[1]), len(t.target[1])) for t in drawn}
    assert len(drawn) == 24 and sizes["surf_subsets dslr-amazon"] == (8, 8, 8, 45)
    assert sizes["surf_subsets amazon-dslr"] == (20, 20, 20, 45)


def test_the_manual_gets_its_tables_from_the_records(toy_families, tmp_path, monkeypatch):
    quick = Method(lambda Xs, ys, Xt: sinkhorn(Xs, ys, Xt, 0.1))
    monkeypatch.setattr(family_tables, "METHODS", dict.fromkeys(METHODS, quick))
    accuracy.main(["families", "--out", str(tmp_path), "--draws", "1", "--jobs", "1"])
    (docs := tmp_path / "docs").mkdir()
    blocks = [f"<!-- {name} -->\nstale\n<!-- end -->\n" for name in ("summary-mixes", "unknown")]
    (docs / "page.md").write_text("".join(["Text\n", *blocks]))
    (readme := tmp_path / "README.md").write_text("It has <!--summary-mixes;lpl1;All-->0<!---->.")
    assert publish.publish(tmp_path, docs) == ["unknown"]
    page, found = (docs / "page.md").read_text("utf-8"), table(tmp_path / "summary-mixes.csv")
    assert page.startswith("Text\n") and page.endswith(blocks[1]) and page.count("stale") == 1
    assert f"| lpl1 | 1-NN | {found['lpl1']['All']} |" in page
    assert readme.read_text().endswith(f"All-->{found['lpl1']['All']}<!---->.")
    with pytest.raises(ValueError, match="no single cell"):
        publish.quoted(tmp_path / "summary-mixes.csv", "nobody;All")


def test_confidence_is_scored():
    found = runner.confidence_scores(np.array([1, 0.95, 0.62, 0.68]), np.array([1, 1, 1, 0]) > 0)
    assert found == pytest.approx({"error_auc": 2 / 3, "calibration": (0.05 + 0.3) / 4})


def test_a_signal_is_fetched_from_its_own_folder_and_cut_into_windows(server, monkeypatch):
    folder = server.joinpath(*download.SOURCES["emg/*"], "Male0/Test1")
    folder.mkdir(parents=True)
    for number in range(28):
        content = np.repeat((number % 7 + 1) * (-1) ** np.arange(110), 8).astype("<i2").tobytes()
        (folder / f"classe_{number}.dat").write_bytes(content)
        name = f"emg/Male0/Test1/classe_{number}.dat"
        monkeypatch.setitem(data.SHA256, name, hashlib.sha256(content).hexdigest())
    X, y = loaders.emg(None, "Male0/Test1")
    assert X.shape == (56, 32)
    np.testing.assert_array_equal(X[:, ::8], [[k + 1, 102 * (k + 1), 51, 50] for k in y])


def test_loaders_say_where_to_get_a_missing_or_altered_file(tmp_path, server):
    for folder, problem in ((None, "--data"), (tmp_path, "is not in")):
        with pytest.raises(data.DataError, match=f"{problem}.*github.com"):
            data.office(folder, "dslr")
    (tmp_path / "pathbased.txt").write_text("1 2 3\n")
    with pytest.raises(data.DataError, match="checksum"):
        data.path_based(tmp_path)


def test_loaders_keep_rows_with_their_labels(tmp_path, monkeypatch):
    import h5py

    y = np.repeat([1, 2], 10)
    X = np.c_[y, np.arange(20) % 3 + 1, np.full(20, 50)].astype(np.uint8)
    savemat(tmp_path / "dslr_SURF_L10.mat", {"fts": X, "labels": y[:, None]})
    with h5py.File(tmp_path / "MNIST_vs_USPS.mat", "w") as file:
        file.update({"Xs": X.T, "Ys": y[None], "Xt": X.T, "Yt": y[None]})
    for path in tmp_path.iterdir():
        trust(monkeypatch, path)
    features, labels = data.office(tmp_path, "dslr")
    np.testing.assert_allclose([features.mean(axis=0), features.std(axis=0) - 1], 0, atol=1e-12)
    assert np.array_equal(features[:, 0] > 0, labels == 2) and not np.array_equal(labels, y)
    for features, labels in data.mnist_usps(tmp_path):
        np.testing.assert_array_equal(features[:, 0] - 1, labels)


def test_grids_are_equally_large():
    assert {len(METHODS[name].grid) for name in paper.DEFAULT_METHODS} == {1, 12}


def test_a_new_suite_gets_every_table(tmp_path, monkeypatch):
    monkeypatch.setitem(tasks.SUITES, "toy", toy)
    accuracy.main(["toy", "--out", str(tmp_path), "--draws", "2", "--jobs", "1"])
    fixed = table(tmp_path / "toy-fixed-nearest.csv")
    assert {fixed[name]["held-out mean"] for name in paper.DEFAULT_METHODS} == {"1.000 ± 0.000"}
    assert fixed["SON"]["setting"] == "default"
    assert "oracle" in (tmp_path / "toy-oracle-nearest.md").read_text("utf-8")
    assert r"\textbf{1.000 $\pm$ 0.000}" in (tmp_path / "toy-selected-propagated.tex").read_text(
        "utf-8"
    )


def test_a_run_resumes_and_shows_failures(tmp_path):
    calls, path = [], tmp_path / "toy.jsonl"

    def flaky(Xs, ys, Xt, reg):
        calls.append(reg)
        return sinkhorn(Xs, ys, Xt, 1) * reg

    methods = {"mine": Method(flaky, grid(reg=(1, np.nan))), "bad": Method(flaky, grid(reg=[0]))}
    first = runner.run(toy(), methods, path, 1)
    path.write_text(path.read_text()[:-30])  # an interruption cuts the last record short
    calls.clear()
    second = runner.run(toy(), methods, path, 1)
    assert calls == [0] and len(runner.load(path)) == len(first) == 12
    assert [r["nearest"] for r in first] == [r["nearest"] for r in second]
    accuracy.write_tables(second, tmp_path, "toy")
    assert table(tmp_path / "toy-oracle-nearest.csv")["bad"]["held"] == "failed"
    assert table(tmp_path / "toy-means.csv")["oracle"]["bad"] == "failed (4 of 4)"
    assert table(tmp_path / "toy-grid-spread.csv")["mine"]["failed runs"] == "4 of 8"


@pytest.mark.parametrize("protocol", ["fixed", "selected"])
def test_held_out_labels_never_choose_a_setting(tmp_path, protocol):
    records = runner.run(toy(), {"Sinkhorn": METHODS["Sinkhorn"]}, tmp_path / "toy.jsonl", 1)
    favoured = json.dumps({"reg": 10})
    rigged = [
        r if r["development"] else r | {"nearest": float(r["setting"] == favoured)} for r in records
    ]

    def held_out(pick, runs):
        return {r["setting"] for r in pick(runs, "nearest") if not r["development"]}

    pick = protocols.PROTOCOLS[protocol]
    assert held_out(pick, rigged) == held_out(pick, records) != {favoured}
    assert held_out(protocols.oracle, rigged) == {favoured}


def test_a_local_dask_cluster_gives_the_serial_results(tmp_path, monkeypatch):
    from dask.distributed import Client, LocalCluster

    monkeypatch.setitem(tasks.SUITES, "toy", toy)
    options = ["toy", "--draws", "1", "--methods", "SON", "--out"]
    cluster = LocalCluster(n_workers=2, host="127.0.0.1", dashboard_address="127.0.0.1:0")
    with cluster, Client(cluster) as client:
        accuracy.main([*options, str(tmp_path / "dask"), "--dask", cluster.scheduler_address])
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())
    with joblib.parallel_config("sequential"):
        accuracy.main([*options, str(tmp_path / "serial")])
    spread, serial = (
        {
            runner.key(r): (r["nearest"], r["reverse"])
            for r in runner.load(tmp_path / f / "toy.jsonl")
        }
        for f in ("dask", "serial")
    )
    assert spread == serial and len(serial) == 26


def test_stored_results_open(tmp_path):
    records = runner.load(Path(__file__).parents[1] / "stored/results-1.jsonl")
    accuracy.write_tables(records, tmp_path, "old")
    assert table(tmp_path / "old-oracle-nearest.csv")["SON"]["held"] == "1.000"


def test_the_demo_adapts(tmp_path, monkeypatch):
    monkeypatch.setattr(demo, "CLASS_SIZE", 20)
    demo.main(["--out", str(tmp_path)])
    rows = table(tmp_path / "demo.csv")
    plain, exact, free = (rows[k] for k in ("no adaptation", "SONTransport", "SONClassTransport"))
    assert {"Sinkhorn (oracle)", "l1l2 (oracle)", "SONTransport by class"} < set(rows)
    assert float(exact["all ten digits"]) > float(plain["all ten digits"])
    assert float(free["four digits"]) > max(float(row["four digits"]) for row in (plain, exact))
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")


def test_the_studies_find_the_planted_blocks(tmp_path):
    studies.main(["missing_target", "early_stopping", "two_clouds", "--out", str(tmp_path)])
    assert table(tmp_path / "study-missing-target.csv")["SON, high"]["clusters"] == "3 x 2"
    assert studies.recovery(3, 100, 0) == (True, True)
    assert studies.recovery(3, 1, 0) == (False, False)


def test_the_conic_peer_solves_the_same_problem():
    work = workloads.neighbours(*workloads.plane_clusters(10, 2))
    assert np.isfinite(seconds_to(work, "CLARABEL", 1e-4))


def test_a_slow_rival_is_stopped():
    def slow():
        for _ in range(3000):
            time.sleep(0.01)

    assert measure.timed(slow, limit=0.05) == (np.inf, None)


@pytest.mark.parametrize("name", MECHANISMS)
def test_each_mechanism_can_be_turned_off_and_leaves_the_optimum(name):
    work, (target, replacement, _) = (
        workloads.neighbours(*workloads.plane_clusters(40)),
        MECHANISMS[name],
    )
    value = solve(work.M, reg=1, R=work.R, S=work.S).value
    with patch(f"ot_son._solver.{target}", replacement):
        for method in ("auto", "stochastic", "spectral"):
            assert work.son(method=method)["value"] == pytest.approx(value, rel=1e-3)


def test_every_solve_of_the_sweep_over_strengths_converges(tmp_path, monkeypatch):
    monkeypatch.setattr(measure, "PAUSE", 0)
    strengths(None, tmp_path, sizes=(45,))
    assert len((tmp_path / "speed-strengths.csv").read_text().splitlines()) == 1 + 9


def test_training_on_a_plan_undoes_a_shift(monkeypatch):
    pytest.importorskip("torch")
    monkeypatch.setattr(training, "WARM_UP", 40), monkeypatch.setattr(training, "STEPS", 60)
    source, target = (clouds(np.random.default_rng(0), 60, shift=shift) for shift in (0, 1.3))
    plain, ours = (training.LOSSES[name][0] for name in ("none", "`son_loss`"))
    assert training.trained(plain, 60, source, target, 0) < 0.9
    assert training.trained(ours, 60, source, target, 0) > 0.9


def test_the_gpu_benchmark_runs_on_cpu_tensors(monkeypatch):
    pytest.importorskip("torch")
    monkeypatch.setattr(gpu, "_seconds", lambda call, device: [call(), 1.0][1])
    pair = workloads.plane_clusters(40, 2)
    row = dict(zip(gpu.HEADER, gpu.row_of(pair, "cpu", with_peers=ot.backend.torch), strict=True))
    assert row["Size"] == "40 x 40" and int(row["Epochs"]) > 0


def test_new_and_relaxed_sources_are_scored(toy_families, tmp_path):
    accuracy.main(["mappings", "--out", str(tmp_path), "--draws", "1", "--jobs", "1"])
    with (tmp_path / "new-samples.csv").open() as file:
        assert [row['new, by "continuous"'] for row in csv.DictReader(file)] == ["1.000"] * 2
    with (tmp_path / "relaxed.csv").open() as file:
        assert float(list(csv.DictReader(file))[-1]["mean"]) > 0.95


def test_every_clustering_method_finds_plain_clusters(toy_families, tmp_path):
    accuracy.main(["clusters", "--out", str(tmp_path), "--draws", "1", "--jobs", "1"])
    with (tmp_path / "clusters.csv").open() as file:
        scores = {row["Method"]: float(row["as found"]) for row in csv.DictReader(file)}
    assert scores["`SONCoclustering`"] > 0.9 and scores["k-means (oracle)"] > 0.9
    assert scores["the same, on neighbours across (oracle)"] > 0.9 and len(scores) == 10


def test_every_classifier_learns_plain_classes_from_each_map(toy_families, tmp_path, monkeypatch):
    monkeypatch.setitem(
        classifiers.CLASSIFIERS, "forest", RandomForestClassifier(9, random_state=0)
    )
    accuracy.main(["classifiers", "--draws", "1", "--jobs", "1", "--out", str(tmp_path)])
    _, *rows = csv.reader((tmp_path / "classifiers.csv").read_text().splitlines())
    assert [row[0] for row in rows] == list(classifiers.MAPS)
    assert all(float(cell) > 0.9 for row in rows[5:] for cell in row[1:5])
