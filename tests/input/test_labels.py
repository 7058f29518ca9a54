"""Labels and class shares as pandas and skada hand them over."""

import collections
import datetime
import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.stats import norm
from sklearn.linear_model import LogisticRegression
from sklearn.naive_bayes import GaussianNB
from sklearn.pipeline import make_pipeline

from ot_son import SONClassTransport, SONTransport, compare
from ot_son._classwise import classifier

from ..problems import clouds

pd = pytest.importorskip("pandas")
rng = np.random.default_rng(0)
(Xs, ys), (Xt, yt) = clouds(rng, 30, spread=0.3), clouds(rng, 30, spread=0.3, shift=0.4)
NAMES = np.array(["a", "b", "c"])
DAYS = np.array(["2020-01-01", "2020-02-01", "2021-01-01"], "M8[D]")
estimators = pytest.mark.parametrize("cls", [SONTransport, SONClassTransport])
MIX = pd.DataFrame({"kind": ["c"] * 7 + ["a"] * 2 + ["b"]})


@pytest.mark.parametrize(
    "shares",
    [
        pd.Series({"c": 0.7, "a": 0.2, "b": 0.1}),
        MIX["kind"].value_counts(normalize=True),
        MIX.value_counts(normalize=True),
        MIX.astype(pd.CategoricalDtype([*"abcd"])).value_counts(normalize=True),
        MIX["kind"].astype(pd.CategoricalDtype([*"dcba"])).value_counts(normalize=True),
        pd.Series([0.2, 0.1, 0.7]),  # which has no labels
    ],
)
def test_shares_are_read_by_label(shares):
    model = SONClassTransport(proportions=shares).fit(Xs, NAMES[ys], Xt)
    np.testing.assert_allclose(model.proportions_, [0.2, 0.1, 0.7])


@pytest.mark.parametrize("container", [dict, pd.Series])
def test_a_share_of_no_class_is_named(container):
    with pytest.raises(ValueError, match=r"^proportions names 'A'"):
        SONClassTransport(proportions=container({"c": 0.7, "b": 0.2, "A": 0.1})).fit(
            Xs, NAMES[ys], Xt
        )


@estimators
@pytest.mark.parametrize(
    "wrap", [lambda y: y, pd.Series, pd.DataFrame, pd.Index, lambda y: pd.Categorical(list(y))]
)
def test_large_integers_stay_exact_beside_a_missing_label(cls, wrap):
    labels = pd.array([None, *(2**60 + ys[1:])], "Int64")
    model = cls().fit(Xs, wrap(labels), Xt)
    assert model.classes_.tolist() == [2**60, 2**60 + 1, 2**60 + 2]
    np.testing.assert_array_equal(model.transform_labels(wrap(labels)).argmax(axis=1), yt)


def test_large_integers_stay_exact_across_sources_and_beyond_int64():
    labels = [pd.array([None, *(2**60 + ys[1:])], "Int64"), 2**60 + ys]
    model = SONClassTransport().fit([Xs, Xs + 0.1], labels, Xt)
    np.testing.assert_array_equal(model.labels_, 2**60 + yt)
    names = np.array([1, 2**63 + 1, 2**63 + 2], np.uint64)
    assert SONClassTransport().fit(Xs, names[ys], Xt).labels_.tolist() == names[yt].tolist()


@pytest.mark.parametrize(
    "names",
    [
        DAYS,
        DAYS.astype("M8[ns]"),
        (DAYS - DAYS[0]).astype("m8[ns]"),
        DAYS.astype(object),
        np.array(pd.to_datetime(DAYS).tz_localize("UTC")),
    ],
)
@pytest.mark.parametrize("wrap", [np.asarray, list])
def test_dates_come_back_as_given(names, wrap):
    model = SONClassTransport().fit(Xs, wrap(names[ys]), Xt)
    assert model.labels_.dtype == model.predict(Xt + 0.01).dtype == names.dtype
    np.testing.assert_array_equal(model.labels_, names[yt])
    assert model.score(Xt, pd.Series(names[yt])) == 1
    assert SONTransport().fit(Xs, wrap(names[ys]), Xt).classes_.dtype == names.dtype
    rejecting = SONClassTransport(reject=True).fit(Xs, wrap(names[ys]), Xt)
    assert type(rejecting.labels_[0]) is type(names[0])


def test_dates_of_different_types_name_the_same_class():
    labels = pd.Series(DAYS[ys].astype("M8[ns]"))
    known = [datetime.date(2021, 1, 1), *[None] * 29]
    model = SONClassTransport(proportions=labels.value_counts(normalize=True))
    model.fit(Xs, labels.mask(labels.index == 0), Xt, known)
    assert model.labels_[0] == DAYS[2] and len(model.classes_) == 3
    assert compare(Xs, labels, Xt, DAYS[yt], n_draws=1, verbose=False)[0]["accuracy"] == 1


@estimators
def test_minus_one_is_a_class_of_the_source_with_a_warning(cls):
    with pytest.warns(UserWarning, match="-1 in ys.*None or NaN"):
        model = cls().fit(Xs, np.r_[-1, -1, ys[2:]], Xt)
    assert model.classes_.tolist() == [-1, 0, 1, 2]
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        cls().fit(Xs, np.where(ys, 1, -1), Xt)
        cls().fit(Xs, ys - 2, Xt)


@pytest.mark.parametrize("name", ["SONMappingAdapter", "SONClassMappingAdapter"])
def test_skadas_masked_source_labels_are_unknown(name):
    adapter = getattr(pytest.importorskip("ot_son.skada", exc_type=ImportError), name)
    domain, hidden = np.repeat([1, -1], 30), np.arange(30) % 5 == 0

    def fitted(labels):
        y = np.r_[labels, np.full(30, -1)]
        return adapter().fit(np.r_[Xs, Xt], y, sample_domain=domain).ot_transport_

    model = fitted(np.where(hidden, -1, ys))
    plain = SONClassTransport() if "Class" in name else SONTransport()
    plain.fit(Xs, np.where(hidden, np.nan, ys), Xt)
    assert model.classes_.tolist() == [0, 1, 2]
    np.testing.assert_array_equal(model.transform(Xs), plain.transform(Xs))
    assert fitted(np.where(ys, 1, -1)).classes_.tolist() == [-1, 1]


def test_a_word_for_unknown_is_named():
    known = ["a", *["Unknown"] * 29]
    with pytest.raises(ValueError, match=r"'Unknown'.*None or NaN"):
        SONClassTransport().fit(Xs, NAMES[ys], Xt, known)
    with pytest.raises(ValueError, match=r"'Unknown'.*None or NaN"):
        SONTransport().fit(Xs, NAMES[ys], Xt, known)
    for mixed in ([0, *known[1:]], ["Unknown"] * 30):
        with pytest.raises(TypeError, match=r"'Unknown'.*None or NaN"):
            SONClassTransport().fit(Xs, ys, Xt, mixed)


@estimators
@pytest.mark.parametrize("container", [tuple, list, collections.deque])
def test_nan_among_strings_is_unknown(cls, container):
    labels = container([np.nan, *NAMES[ys[1:]].tolist()])
    assert cls().fit(Xs, labels, Xt, labels).classes_.tolist() == [*"abc"]


@pytest.mark.parametrize("mark", [np.nan, None, -1, pd.NA])
@pytest.mark.parametrize("names", [NAMES, np.arange(3)])
def test_unknown_labels_are_not_scored(mark, names):
    model, known = SONClassTransport().fit(Xs, names[ys], Xt), names[yt[:10]].tolist()
    assert model.score(Xt, [*known, *[mark] * 20]) == 1
    assert model.score(Xt, [known[1], *known[1:], *[mark] * 20]) == pytest.approx(0.9)
    with pytest.raises(ValueError, match=r"^yt must hold a known label"):
        model.score(Xt, [mark] * 30)


def test_minus_one_is_scored_where_it_is_a_class_or_a_rejection():
    signed = SONClassTransport().fit(Xs, np.where(ys, 1, -1), Xt)
    assert signed.score(Xt, np.full(30, -1)) == pytest.approx(1 / 3)
    rejecting = SONClassTransport(reject=True).fit(Xs, ys, Xt)
    assert rejecting.score([[99, 99], Xs[0] + 0.4], [-1, -1]) == 0.5


def test_labels_of_another_type_are_not_scored():
    with pytest.raises(TypeError, match="yt must hold labels of one type"):
        SONClassTransport().fit(Xs, ys, Xt).score(Xt, yt.astype(str))


@estimators
def test_another_case_is_another_class_with_a_warning(cls):
    with pytest.warns(UserWarning, match="^ys has the labels.*only in case"):
        assert len(cls().fit(Xs, ["A", *NAMES[ys[1:]]], Xt).classes_) == 4


@estimators
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    "slip", ["ch\xeane vert ", "che\u0302ne vert", "\ufeffch\xeane\xa0vert", " ch\xeane  vert\r"]
)
def test_text_that_looks_the_same_is_one_class(cls, slip):
    names = np.array(["ch\xeane vert", "h\xeatre", "pin"])
    labels, known = [slip, *names[ys[1:]]], [slip, *[None] * 29]
    model, plain = cls().fit(Xs, labels, Xt, known), cls().fit(Xs, ys, Xt, [0, *[None] * 29])
    assert model.classes_.tolist() == names.tolist()
    np.testing.assert_array_equal(model.transform_labels(labels), plain.transform_labels(ys))
    if cls is SONClassTransport:
        assert model.score(Xt, [slip if k == 0 else names[k] for k in yt]) == 1


@estimators
@pytest.mark.skipif(not hasattr(getattr(np, "dtypes", np), "StringDType"), reason="needs NumPy 2")
def test_nan_in_a_string_dtype_is_unknown(cls):
    labels = np.array([np.nan, np.nan, *NAMES[ys[2:]]], np.dtypes.StringDType(na_object=np.nan))
    model = cls().fit(Xs, labels, Xt)
    expected = cls().fit(Xs, [None, None, *ys[2:]], Xt).transform(Xs)
    assert model.classes_.tolist() == [*"abc"] and np.array_equal(model.transform(Xs), expected)


@estimators
@pytest.mark.filterwarnings("ignore:-1 in ys")
@pytest.mark.parametrize("names", [[-1, 0, 1], [-1, 1, 1], [-1, 1, 2]])
def test_minus_one_in_ys_is_a_class_in_yt_too(cls, names):
    labels, known = np.take(names, ys), np.where(np.arange(30) < 7, np.take(names, yt), np.nan)
    model, plain = cls().fit(Xs, labels, Xt, known), cls().fit(Xs, labels + 5, Xt, known + 5)
    np.testing.assert_array_equal(model.classes_ + 5, plain.classes_)
    same = np.testing.assert_array_equal
    same(model.transform_labels(labels), plain.transform_labels(labels + 5))
    same(model.inverse_transform_labels(known), plain.inverse_transform_labels(known + 5))
    with pytest.raises(ValueError, match=r"^yt holds -1, which could be the class.*None or NaN"):
        cls().fit(Xs, labels, Xt, np.nan_to_num(known, nan=-1))
    unlabelled = cls().fit(Xs, labels, Xt, np.full(30, -1))
    same(unlabelled.transform(Xs), cls().fit_transform(Xs, labels, Xt))


@estimators
def test_classes_name_the_columns_though_a_class_is_masked(cls):
    model = cls().fit(Xs, ys, Xt)
    expected = model.transform_labels(ys) * [0, 1, 1]
    np.testing.assert_allclose(model.transform_labels(np.where(ys, ys, np.nan)), expected)


@estimators
def test_one_label_does_not_change_how_the_others_are_read(cls):
    model = cls().fit(Xs, ys, Xt)
    carried = model.inverse_transform_labels(np.where(np.arange(30) < 9, 10.5, -1))
    np.testing.assert_allclose(carried[~np.isnan(carried)], 10.5)
    for call in (lambda y: cls().fit(Xs, y, Xt), model.transform_labels):
        with pytest.raises(ValueError, match=r"^ys holds whole numbers, but for the value 0\.9"):
            call(np.r_[0.9, ys[1:]])
    with pytest.raises(ValueError, match=r"^yt holds regression targets, but ys holds classes"):
        cls().fit(Xs, ys, Xt, Xt[:, 0])


@estimators
@pytest.mark.parametrize("shape", [(), (4,)])
def test_whole_numbers_are_carried_as_values(cls, shape):
    model, counts = cls().fit(Xs, ys, Xt), np.random.default_rng(0).integers(-1, 3, (30, *shape))
    plan = 30 * sp.csr_matrix(model.coupling_).toarray()
    np.testing.assert_allclose(model.transform_values(counts), plan.T @ counts, atol=1e-9)
    np.testing.assert_allclose(model.inverse_transform_values(counts), plan @ counts, atol=1e-9)
    with pytest.raises(ValueError, match=r"^ys must hold one label.*transform_values"):
        model.transform_labels(np.ones((30, 4), int))
    with pytest.raises(TypeError, match=r"^values must hold real numbers, got 'a', first in row 0"):
        model.transform_values(NAMES[ys])


def test_values_of_several_sources_come_as_a_list():
    model, counts = SONClassTransport().fit([Xs, Xs + 1], [ys, ys], Xt), np.c_[ys, 2 * ys]
    np.testing.assert_allclose(model.transform_values([counts] * 2), np.c_[yt, 2 * yt], atol=1e-9)
    assert [part.shape for part in model.inverse_transform_values(counts)] == [(30, 2)] * 2


@pytest.mark.parametrize("reject", [False, True])
def test_labels_that_share_no_class_are_not_scored(reject):
    with pytest.raises(ValueError, match=r"^yt shares no class with classes_: it has \[10, 11"):
        SONClassTransport(reject=reject).fit(Xs, ys, Xt).score(Xt, yt + 10)


@pytest.mark.parametrize("shares", [[0.33, 0.33, 0.33], [0.17, 0.17, 0.67]])
def test_rounded_shares_are_rescaled(shares):
    model = SONClassTransport(proportions=shares).fit(Xs, ys, Xt)
    np.testing.assert_allclose(model.proportions_, np.divide(shares, sum(shares)))


def test_the_skada_adapter_keeps_the_sources_apart():
    adapters = pytest.importorskip("ot_son.skada", exc_type=ImportError)
    sources, order = [Xs + 9, Xs - [9, 0]], np.random.default_rng(0).permutation(90)
    X, y, domain = np.vstack([*sources, Xt]), np.r_[ys, ys, [-1] * 30], np.repeat([4, 7, -2], 30)
    expected = np.vstack([*SONClassTransport().fit_transform(sources, [ys, ys], Xt), Xt])
    adapter = adapters.SONClassMappingAdapter()
    moved = adapter.fit_transform(X[order], y[order], sample_domain=domain[order])
    np.testing.assert_allclose(moved, expected[order], atol=1e-9)
    assert adapter.ot_transport_.score(Xt, yt) == 1
    np.testing.assert_array_equal(adapter.transform(Xt, sample_domain=domain[60:]), Xt)
    y[:30] = -1
    assert adapter.fit_transform(X, y, sample_domain=domain).shape == X.shape


@pytest.mark.parametrize("names", [NAMES, np.array([1, 2, 3])])
def test_a_classifiers_class_weight_names_the_users_labels(names):
    def probabilities(labels, weights):
        own = LogisticRegression(class_weight=weights)
        return SONClassTransport(classifier=own).fit(Xs, labels, Xt).predict_proba(Xt / 4)

    found = probabilities(names[ys], {names[0].item(): 50})
    np.testing.assert_array_equal(found, probabilities(ys, {0: 50}))
    assert not np.allclose(found, probabilities(ys, {1: 50}))
    with pytest.raises(ValueError, match=r"^classifier failed"):
        probabilities(names[ys], {0: 50})


def test_a_classifier_gets_codes_for_labels_that_it_refuses():
    model = SONClassTransport(classifier=LogisticRegression())
    assert model.fit(Xs, NAMES.astype("S")[ys], Xt).score(Xt, NAMES.astype("S")[yt]) == 1


@pytest.mark.parametrize(
    "balanced",
    [GaussianNB(priors=[0.5, 0.5]), LogisticRegression(class_weight="balanced"),
     make_pipeline(LogisticRegression(class_weight="balanced"))],
)  # fmt: skip
def test_a_balanced_classifier_has_no_prior_to_remove(balanced):
    """Two mirrored classes of 900 and 100 are equally likely midway."""
    X = norm.ppf(np.r_[np.linspace(0.005, 0.995, 900), np.linspace(0.005, 0.995, 100)])[:, None]
    codes = np.repeat([0, 1], [900, 100])
    fitted, shares = classifier.fitted_clone(balanced, X + 2 * codes[:, None], codes, NAMES[:2])
    scores = classifier.classifier_scores(fitted, [[1]], shares)
    np.testing.assert_allclose(np.exp(scores), 0.5, atol=0.03)


def test_masked_labels_are_unknown_and_the_text_nan_gets_a_warning():
    assert SONTransport().fit(Xs, np.ma.masked_equal(ys, 0), Xt).classes_.tolist() == [1, 2]
    with pytest.warns(UserWarning, match="^ys has the text 'nan'"):
        SONTransport().fit(Xs, np.array([np.nan, *NAMES[ys[1:]]]), Xt)


@pytest.mark.parametrize("estimator", [SONTransport, SONClassTransport])
@pytest.mark.parametrize("shape", [(), (1,), (3,)])
@pytest.mark.parametrize("missing", [0, 0.4])
def test_continuous_labels_are_averaged_under_the_plan(estimator, shape, missing):
    rng = np.random.default_rng(0)
    (Xs, ys), (Xt, _) = clouds(rng, 30), clouds(rng, 24)
    model = estimator().fit(Xs, ys, Xt)
    plan = sp.csr_matrix(model.coupling_).toarray()
    for carry, rows in ((model.transform_labels, plan.T), (model.inverse_transform_labels, plan)):
        values = rng.normal(size=(rows.shape[1], *shape))
        values[0], values[rng.random(values.shape) < missing] = -2, np.nan
        with np.errstate(invalid="ignore"):
            expected = (rows @ np.nan_to_num(values)) / (rows @ ~np.isnan(values))
        np.testing.assert_allclose(carry(values), expected)
        assert carry(values).shape == expected.shape
        np.testing.assert_allclose(carry(np.where(np.isnan(values), None, values)), expected)


def test_continuous_labels_whose_class_means_are_zero():
    Xs, ys = [[0.0], [1.0], [20.0], [21.0]], [0, 0, 1, 1]
    found = SONClassTransport().fit(Xs, ys, Xs).transform_labels([-0.5, 0.5, -1.5, 1.5])
    np.testing.assert_allclose(found, [-0.5, 0.5, -1.5, 1.5])
    with pytest.raises(ValueError, match=r"^ys contains infinity, first in row 3"):
        SONTransport().fit(Xs, ys, Xs).transform_labels([0.5, 1, 2, np.inf])
