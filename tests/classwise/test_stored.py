"""What a release stored must open in every later one. Never regenerate the files in stored/."""

import io
import pickle
from pathlib import Path

import numpy as np
import pytest

import ot_son

from ..processes import output

STORED = Path(__file__).parents[1] / "stored"


@pytest.fixture
def stored():
    return pickle.loads((STORED / "fitted-0.1.0.pkl").read_bytes())


def test_a_pickled_estimator_opens_whole(stored):
    model, Xs, ys = stored["model"], stored["Xs"], stored["ys"]
    np.testing.assert_allclose(model.transform(Xs + 0.01), stored["transformed"])
    np.testing.assert_allclose(model.transform_labels(ys), stored["labels"])
    assert model.get_params()["log"] and model.log_["converged"]
    assert model.structure_.association.tolist() == [[0, 0], [1, 1], [2, 2]]
    again = ot_son.solve(model.cost_, model.mu_s, model.mu_t, model.reg_, model.R_, model.S_)
    assert again.value == pytest.approx(model.log_["value"], rel=1e-4)
    assert model.fit(Xs, ys, Xs).coupling_.shape == (len(Xs), len(Xs))


def test_a_saved_warm_start_is_accepted(stored):
    model = stored["model"]
    problem = model.cost_, model.mu_s, model.mu_t, model.reg_, model.R_, model.S_
    assert ot_son.solve(*problem, warmstart=stored["warmstart"]).log["niter"] == 0


def test_a_pickled_class_estimator_opens_whole():
    stored = pickle.loads((STORED / "class-fitted-1.pkl").read_bytes())
    model, Xs, Xt = stored["model"], stored["Xs"], stored["Xt"]
    np.testing.assert_allclose(model.transform(Xs + 0.01), stored["moved"])
    np.testing.assert_allclose(model.inverse_transform(Xt=Xt), stored["back"])
    np.testing.assert_allclose(model.predict_proba(Xt + 0.01), stored["shares"], atol=1e-12)
    np.testing.assert_array_equal(model.predict(Xt), model.labels_)
    assert model.coupling_.shape == (18, 15) and model.cost_.shape == (3, 15) and model.reject


def test_a_warm_start_with_float16_memories_is_accepted():
    stored = pickle.loads((STORED / "warmstart-1-float16.pkl").read_bytes())
    assert stored["warmstart"]["rows"]["memory"].dtype == np.float16
    assert ot_son.solve(**stored).log["niter"] == 0


@pytest.mark.parametrize("stored_again", [False, True])
@pytest.mark.parametrize("version", [2, 3, 4, 5, 6])
def test_formats_2_to_6_open_whole(version, stored_again):
    stored = pickle.loads((STORED / f"class-fitted-{version}.pkl").read_bytes())
    model, X = stored["model"], stored["X"]
    if stored_again:
        model = pickle.loads(pickle.dumps(model))
    np.testing.assert_array_equal(model.predict(X), stored["labels"])
    np.testing.assert_allclose(model.predict_proba(X), stored["probabilities"], atol=1e-7)
    np.testing.assert_allclose(model.transform(stored["Xs"] + 0.01), stored["moved"])
    np.testing.assert_allclose(model.novelty_, stored["novelty"], atol=1e-6)
    assert model.get_params()["align"] == "auto"
    check_suggestions(stored, model)


def check_suggestions(stored, model):
    if "suggested" in stored:
        np.testing.assert_array_equal(model.suggest_labels(3), stored["suggested"])
    else:
        with pytest.raises(ValueError, match="fit again"):
            model.suggest_labels(3)


def test_an_old_fit_is_described_and_stored_anew_once_it_is_fitted_again():
    model = pickle.loads((STORED / "class-fitted-2.pkl").read_bytes())["model"]
    with pytest.raises(ValueError, match="fit again"):
        model.describe()
    model = pickle.loads(pickle.dumps(model.fit([[0], [1]], ["x", "y"], [[1]])))
    assert model.predict([[0.9]]).tolist() == ["y"] and "2 source samples" in model.describe()


def test_format_3_fits_nothing_when_it_is_opened(monkeypatch):
    for step in ("learning.Regression", "novelty.Novelty.of", "learning.whitening"):
        monkeypatch.setattr(f"ot_son._classwise.{step}", None)
    stored = pickle.loads((STORED / "class-fitted-3.pkl").read_bytes())
    np.testing.assert_array_equal(stored["model"].predict(stored["X"]), stored["labels"])
    np.testing.assert_allclose(stored["model"].novelty_, stored["novelty"], atol=1e-6)


def test_a_format_from_the_future_is_refused():
    state = ot_son.SONClassTransport().fit([[0], [1]], [0, 1], [[0]]).__getstate__()
    with pytest.raises(ValueError, match="upgrade"):
        ot_son.SONClassTransport().__setstate__(state | {"_format": 7})


@pytest.mark.parametrize("stored_again", [False, True])
def test_format_1_keeps_its_labels_predictions_and_mappings(stored_again):
    stored = pickle.loads((STORED / "class-fitted-1-sources.pkl").read_bytes())
    model, X = stored["model"], stored["X"]
    if stored_again:
        model = pickle.loads(pickle.dumps(model))
    np.testing.assert_array_equal(model.predict(X), stored["labels"])
    found = {
        "shares": model.predict_proba(X), "moved": model.transform(stored["Xs"]),
        "back": model.inverse_transform(X), "carried": model.transform_labels(stored["ys"]),
        "cost": model.cost_, "S": model.S_.toarray(),
    }  # fmt: skip
    for name, value in found.items():
        np.testing.assert_allclose(value, stored[name], atol=1e-10)
    with pytest.raises(AttributeError, match="fit again"):
        _ = model.novelty_
    assert model.fit(stored["Xs"], stored["ys"], X).novelty_.shape == (len(X),)


@pytest.mark.parametrize("version", [2, 3, 4])
def test_a_fit_in_parts_opens_whole(version):
    stored = pickle.loads((STORED / f"class-fitted-{version}-parts.pkl").read_bytes())
    model, X = stored["model"], stored["X"]
    np.testing.assert_array_equal(model.predict(X), stored["labels"])
    np.testing.assert_allclose(model.predict_proba(X), stored["probabilities"], atol=1e-7)
    assert model.novelty_.shape == (len(X),) and len(model.xt_) < len(X)
    check_suggestions(stored, model)


@pytest.mark.parametrize("name", ["large-class", "parts-mapped"])
def test_format_2_builds_the_same_mappings_when_it_is_opened(name):
    """Neither was stored with its coupling. The first has a class of over 512 x 512 pairs."""
    stored = pickle.loads((STORED / f"class-fitted-2-{name}.pkl").read_bytes())
    model, X = stored["model"], stored["X"]
    np.testing.assert_array_equal(model.predict(X), stored["labels"])
    found = {
        "probabilities": model.predict_proba(X), "moved": model.transform(stored["Xs"]),
        "back": model.inverse_transform(Xt=X), "novelty": model.novelty_,
        "proportions": model.proportions_,
    }  # fmt: skip
    for key, value in found.items():
        np.testing.assert_allclose(value, stored[key], atol=1e-6)


def test_pickled_comparisons_open_whole():
    one, several = (
        pickle.loads((STORED / f"{kind}-1.pkl").read_bytes())
        for kind in ("comparison", "task-comparison")
    )
    for table in (one, several["far"]):
        assert [row["accuracy"] for row in table[:2]] == [0.5, 1] and len(table) == 8
        assert r"EMD & \textbf{1.000" in table.to_latex()
    assert several.tasks == ["near", "far"] and "Sinkhorn (oracle)" in str(several)


def test_a_pickled_comparison_keeps_its_trials_and_protocol():
    one, several = pickle.loads((STORED / "comparisons-2.pkl").read_bytes())
    for table in (one, several["far"]):
        assert [row["accuracy"] for row in table[:2]] == [0.5, 1]
        tried = [run["setting"] for run in table.trials if run["method"] == "SONTransport"]
        assert tried == [{"reg_src": 0.1}, {"reg_src": 1}, {"reg_src": "auto"}]
        assert "SONTransport from reg_src in {0.1, 1}" in table.describe()
    with pytest.raises(ValueError, match="no protocol"):
        pickle.loads((STORED / "task-comparison-1.pkl").read_bytes()).describe()


def test_a_new_fit_has_the_keys_of_its_format():
    def keys(state):
        inner = {key: keys(value) for key, value in state.items() if isinstance(value, dict)}
        return dict.fromkeys(state) | inner

    class Raw(pickle.Unpickler):
        def find_class(self, module, name):
            ours = module.startswith("ot_son")
            return type(name, (), {}) if ours else super().find_class(module, name)

    sample = (STORED / "class-fitted-6.pkl").read_bytes()
    model, X = (pickle.loads(sample)[key] for key in ("model", "X"))
    model.fit(X, np.arange(len(X)) % 3, X, [0] + [None] * (len(X) - 1)).transform(X)
    stored = Raw(io.BytesIO(sample)).load()["model"]._fitted
    assert keys(model.__getstate__()["_fitted"]) == keys(stored)


def test_the_modules_that_pickles_name_are_found_in_a_new_process():
    names = [
        ("_base.cells", "LowRankPlan"), ("_base.domains", "Whole"), ("_checks.domains", "Whole"),
        ("_batch", "BatchResult"), ("_solver.result", "LowRankResult"), ("da", "SONClassTransport"),
    ]  # fmt: skip
    pickles = [f"cot_son.{module}\n{name}\n.".encode() for module, name in names]
    code = f"import pickle; print(*(pickle.loads(own).__name__ for own in {pickles}))"
    assert output(code).split() == [name for _, name in names]


def test_a_pickled_comparison_keeps_its_scoring_and_its_maps():
    one, several = pickle.loads((STORED / "comparisons-3.pkl").read_bytes())
    for table in (one, several["far"]):
        assert [row["accuracy"] for row in table] == [0.5, 1] and "balanced_accuracy" in str(table)
        assert "For EMD, the map was the barycentres" in table.describe()
