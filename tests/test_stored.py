"""What a release stored must open in every later one. Never regenerate the files in stored/."""

import pickle
from pathlib import Path

import numpy as np
import pytest

import ot_son

STORED = Path(__file__).parent / "stored"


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
