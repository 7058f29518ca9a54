"""The estimators as scikit-learn sees them."""

import pickle

import numpy as np
import pytest
from sklearn import config_context
from sklearn.base import clone, is_classifier
from sklearn.datasets import load_iris, load_wine
from sklearn.model_selection import cross_val_score, cross_validate
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from ot_son import SONClassTransport, SONTransport, Whole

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


class Classes(ToItself, SONClassTransport):
    pass


EXPECTED_FAILURES = {
    "check_dont_overwrite_parameters": "mu_s and mu_t are POT's names, without an underscore",
    "check_complex_data": "complex features are a TypeError, as in the functions",
    "check_estimators_empty_data_messages": "empty input is refused in other words",
    "check_fit_score_takes_y": "score names its arguments Xt and yt, as POT would",
    "check_n_features_in_after_fitting": "it calls score(y=...); the width is checked",
}
CLASSIFIER_FAILURES = {
    "check_supervised_y_2d": "a column of labels is taken without a warning",
    "check_requires_y_none": "missing labels are refused in other words",
}


def expected_failures(estimator):
    return EXPECTED_FAILURES | (CLASSIFIER_FAILURES if is_classifier(estimator) else {})


@parametrize_with_checks([Samples(), Classes()], expected_failed_checks=expected_failures)
def test_scikit_learns_checks(estimator, check):
    with config_context(enable_metadata_routing=False):  # importing skada turns it on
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
    with pytest.raises(ValueError, match="Xt has other column names"):
        model.fit(source, ys, target.rename(columns={7: "q"}))


@pytest.mark.parametrize("routing", [False, True])
def test_the_class_estimator_is_cross_validated_as_a_classifier(routing):
    X, y = load_iris(return_X_y=True)  # sorted by class, so the folds must be stratified
    model, params = SONClassTransport(), {"Xt": Whole(X)}
    assert is_classifier(model) and not is_classifier(SONTransport())
    with config_context(enable_metadata_routing=routing):
        accuracy = cross_val_score(model, X, y, cv=3, params=params, error_score="raise")
        auc = cross_val_score(model, X, y == 2, cv=3, params=params, scoring="roc_auc")
    assert accuracy.min() > 0.9 and auc.min() > 0.95


@estimators
@pytest.mark.parametrize("wrap", [lambda X: X, Whole])
def test_a_pipeline_transforms_the_target(cls, wrap):
    X, y = load_wine(return_X_y=True)
    with config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(StandardScaler(), cls(), transform_input=["Xt"])
        pipeline.fit(X[::2], y[::2], Xt=wrap(X[1::2]))
        np.testing.assert_array_equal(pipeline[-1].xt_, pipeline[0].transform(X[1::2]))
        assert pipeline.score(X[1::2], y[1::2]) > 0.9
        if cls is SONClassTransport:
            assert pipeline.score(X[1::2], y[1::2]) > 0.95
            scores = cross_val_score(pipeline, X[::2], y[::2], params={"Xt": Whole(X[1::2])})
            assert scores.mean() > 0.9


def test_a_wrapped_target_is_pickled_whole():
    assert pickle.loads(pickle.dumps(Whole([1, 2]))).value == [1, 2]
    released = b"\x80\x02cot_son._checks.domains\nWhole\n)\x81}X\x05\x00\x00\x00valueK\x07sb."
    assert pickle.loads(released).value == 7


@estimators
def test_a_pipeline_refuses_to_move_the_fitted_target_and_its_last_step_scores_it(cls):
    target = Xt + 3
    with config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(cls(), KNeighborsClassifier(1)).fit(Xs, ys, Xt=target)
        with pytest.raises(ValueError, match="fitted target"):
            pipeline.score(target, yt)
        assert pipeline[-1].score(target, yt) == pipeline.score(Xs, ys) == 1
        assert make_pipeline(cls()).fit(Xs, ys, Xt=target).score(target, yt) == 1


@estimators
def test_only_fit_draws_from_the_users_generator(cls):
    model = cls(random_state=(generator := np.random.default_rng(0))).fit(Xs, ys, Xt)
    state = generator.bit_generator.state
    model.transform(Xs + 1), model.inverse_transform(Xt), model.transform_labels(ys)
    assert generator.bit_generator.state == state
