"""What `align` does, what `alignment_` reports, and what `describe` says of a class fit."""

import pickle

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression

import ot_son
from ot_son import SONClassTransport

from ..estimators.test_defaults import moons
from .test_classwise import draw

(Xs, ys), (Xt, yt) = draw([60, 60, 60], 0), draw([90, 30, 60], 1)
pytestmark = pytest.mark.filterwarnings("ignore:Xs and Xt look differently prepared")
unambiguous = pytest.mark.filterwarnings("error:Two alignments")


def arms(seed):
    """Three classes of different lengths along the axes, which no rotation confuses."""
    rng, y = np.random.default_rng(seed), np.arange(450) % 3
    return rng.normal(np.diag([6, 4, 3])[y] * rng.uniform(0.3, 1, (450, 1)), 0.1), y


@unambiguous
@pytest.mark.parametrize(
    ("factor", "shift", "done"), [(1, 0, None), (1, 30, "shift"), (3, 0, "shift")]
)
def test_auto_names_a_move_that_can_be_asked_for(factor, shift, done):
    target = factor * Xt + shift
    model = SONClassTransport().fit(Xs, ys, target)
    assert model.alignment_ == done and model.score(target, yt) == 1
    again = SONClassTransport(align=done).fit(Xs, ys, target)
    np.testing.assert_array_equal(again.cost_, model.cost_)


@unambiguous
@pytest.mark.parametrize("align", [None, "shift", "rotation"])
def test_a_given_alignment_is_the_one_used(align):
    (source, labels), (target, classes) = arms(0), arms(1)
    turned = Rotation.from_rotvec([0.9, 0.9, 0.9]).apply(target) + 9
    for X in (target, turned):
        model = SONClassTransport(align=align).fit(source, labels, X)
        assert model.alignment_ == align
        assert (model.score(X, classes) > 0.99) == (X is target or align == "rotation")
    assert SONClassTransport().fit(source, labels, turned).alignment_ == "shift"


@pytest.mark.parametrize("shift", [0, 30])
@pytest.mark.parametrize("copies", [(3, 1), (1, 4), (5, 5)])
def test_repeated_rows_do_not_change_the_alignment(shift, copies):
    target = (1 + 2 * bool(shift)) * Xt + shift
    source, labels = np.repeat(Xs, copies[0], axis=0), np.repeat(ys, copies[0])
    model = SONClassTransport().fit(source, labels, np.tile(target, (copies[1], 1)))
    assert model.alignment_ == SONClassTransport().fit(Xs, ys, target).alignment_
    assert model.score(target, yt) == 1


def test_each_source_has_its_own():
    model = SONClassTransport().fit([Xs, Xs + 30], [ys, ys], Xt)
    assert model.alignment_ == [None, "shift"] and "not aligned; shifted" in model.describe()


@pytest.mark.filterwarnings("ignore:Two alignments")  # half a turn takes each moon to the other
@pytest.mark.parametrize("noise", [0.001, 0.05])
@pytest.mark.parametrize("columns", [0, 10, 11, 40])
@pytest.mark.parametrize("degrees", [60, -70])
def test_faint_features_do_not_hide_a_rotation(degrees, columns, noise):
    source, labels, target, classes = moons(degrees)
    faint = np.random.default_rng(0).normal(0, noise, (2, 300, columns))
    model = SONClassTransport(align="rotation").fit(
        np.c_[source, faint[0]], labels, np.c_[target, faint[1]]
    )
    assert model.alignment_ == "rotation" and np.mean(model.labels_ == classes) > 0.97


@pytest.mark.parametrize("degrees", [70, 90, 130])
def test_alignments_that_fit_equally_and_disagree_are_reported(degrees):
    with pytest.warns(UserWarning, match="^Two alignments.*classes may be swapped") as caught:
        SONClassTransport(align="rotation").fit(*moons(degrees)[:3])
    assert caught[0].filename == __file__


def test_describe_states_the_fit_and_not_later_parameters():
    with pytest.raises(NotFittedError):
        SONClassTransport().describe()
    model = SONClassTransport(n_neighbors=5, strength=0.25).fit(Xs, ys, 3 * Xt)
    text = model.describe()
    for part in (
        "180 source samples", f"SONClassTransport of ot_son {ot_son.__version__}", "Rahbar",
        "5 joint principal", "shifted at a scale of 2.", "shares left free", "strength 0.25",
        "5 nearest", "estimated prior", f"gap of {model.gap_:.1e}",
    ):  # fmt: skip
        assert part in text
    model.set_params(proportions="source", strength=0, align=None, reject=True)
    assert pickle.loads(pickle.dumps(model)).describe() == text
    text = model.set_params(classifier=LogisticRegression()).fit(Xs, ys, Xt).describe()
    for part in ("not aligned", "held at the source's", "no penalty", "rejected", "Logistic"):
        assert part in text
