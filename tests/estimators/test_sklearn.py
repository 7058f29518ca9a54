"""The estimators as scikit-learn sees them."""

import numpy as np
import pytest
from sklearn import config_context
from sklearn.base import clone
from sklearn.model_selection import cross_validate
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from ot_son import SONClassTransport, SONTransport, Whole
from ot_son._geometry import neighbours

from ..problems import clouds

rng = np.random.default_rng(0)
(Xs, ys), (Xt, yt) = clouds(rng, 30, spread=0.3), clouds(rng, 24, spread=0.3, shift=0.4)
estimators = pytest.mark.parametrize("cls", [SONTransport, SONClassTransport])


class ToItself:
    """Supplies the target that scikit-learn's checks do not know of."""

    def fit(self, X, y=None):
        return super().fit(X, y, X)

    def fit_transform(self, X, y=None):
        return self.fit(X, y).transform(X)


class Samples(ToItself, SONTransport):
    pass


# docs/ecosystem.md lists these too.
EXPECTED_FAILURES = {
    "check_dont_overwrite_parameters": "mu_s and mu_t are POT's names, without an underscore",
    "check_complex_data": "complex features are a TypeError, as in the functions",
    "check_estimators_empty_data_messages": "empty input is refused in other words",
}


@parametrize_with_checks([Samples()], expected_failed_checks=lambda _: EXPECTED_FAILURES)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@estimators
def test_names_and_data_frame_output(cls):
    pd = pytest.importorskip("pandas")
    source = pd.DataFrame(Xs, index=range(100, 130), columns=["p", "q"])
    model = clone(cls().set_output(transform="pandas"))
    moved = model.fit_transform(Xs=source, ys=ys, Xt=pd.DataFrame(Xt, columns=["p", "q"]))
    assert model.n_features_in_ == 2 and model.feature_names_in_.tolist() == ["p", "q"]
    assert moved.index.equals(source.index) and moved.columns.equals(source.columns)
    np.testing.assert_array_equal(moved, cls().fit_transform(Xs, ys, Xt))
    assert model.fit(Xs, ys, Xt).get_feature_names_out().tolist() == ["x0", "x1"]
    assert not hasattr(model.fit(source.set_axis(["p", 1], axis=1), ys, Xt), "feature_names_in_")


@estimators
def test_classes_follow_the_label_columns_for_an_ordered_categorical(cls):
    pd = pytest.importorskip("pandas")
    names = np.array(["low", "mid", "high"])
    labels = pd.Series(pd.Categorical(names[ys], [*names, "unused"], ordered=True))
    model = cls().fit(Xs, labels, Xt)
    guess = model.classes_[model.transform_labels(labels).argmax(axis=1)]
    np.testing.assert_array_equal(guess, names[yt])


@estimators
def test_a_pipeline_inverts(cls):
    scaler = StandardScaler().fit(Xs)
    pipeline = make_pipeline(StandardScaler(), cls())
    with config_context(enable_metadata_routing=False):  # importing skada turns it on
        pipeline.fit(Xs, ys, **{f"{cls.__name__.lower()}__Xt": scaler.transform(Xt)})
    expected = scaler.inverse_transform(pipeline[-1].inverse_transform(Xt=scaler.transform(Xt)))
    np.testing.assert_array_equal(pipeline.inverse_transform(scaler.transform(Xt)), expected)


def test_neighbours_are_searched_once_a_side(monkeypatch):
    sizes, search = [], neighbours.ranked_neighbours
    monkeypatch.setattr(
        neighbours, "ranked_neighbours", lambda X, *rest: sizes.append(len(X)) or search(X, *rest)
    )
    SONTransport(kernel="knn").fit(Xs, ys, Xt)
    assert sizes == [30, 24]


@estimators
@pytest.mark.parametrize("routing", [False, True])
def test_a_wrapped_target_stays_whole_in_cross_validation(cls, routing):
    target, prefix = Xs + 0.2, "" if routing else f"{cls.__name__.lower()}__"
    params = {prefix + "Xt": Whole(target), prefix + "yt": Whole(ys)}
    pipeline = make_pipeline(cls(), KNeighborsClassifier(1))
    with config_context(enable_metadata_routing=routing):
        folds = cross_validate(pipeline, Xs, ys, cv=2, params=params, return_estimator=True)
    for fold in folds["estimator"]:
        np.testing.assert_array_equal(fold[0].xt_, target)


@estimators
def test_data_frames_are_matched_by_name(cls):
    pd = pytest.importorskip("pandas")
    source, target = (pd.DataFrame(X, columns=["p", 7]) for X in (Xs, Xt))
    model, expected = cls().fit(source, ys, target[[7, "p"]]), cls().fit(Xs, ys, Xt)
    np.testing.assert_array_equal(model.transform(source[[7, "p"]]), expected.transform(Xs))
    np.testing.assert_array_equal(model.xt_, Xt)
    with pytest.warns(UserWarning, match="Xt has other column names"):
        model.fit(source, ys, target.rename(columns={7: "q"}))
