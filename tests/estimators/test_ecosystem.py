"""PyTorch, JAX, scikit-learn and skada, each tested for real."""

import pickle

import numpy as np
import pytest

import ot_son

from ..problems import clouds, make
from ..processes import output

rng = np.random.default_rng(0)
(Xs, ys), (Xt, yt) = clouds(rng, 45, spread=0.3), clouds(rng, 36, spread=0.3, shift=0.4)


@pytest.fixture(params=["torch float32", "torch float64", "jax.numpy float32"])
def convert(request):
    name, dtype = request.param.split()
    library = pytest.importorskip(name)
    return lambda x: library.asarray(x, dtype=getattr(library, dtype) if x.dtype == float else None)


def assert_like(actual, model, expected):
    assert type(actual) is type(model) and actual.dtype == model.dtype
    np.testing.assert_allclose(np.asarray(actual), expected, atol=1e-3)


def test_functions_return_the_same_kind_and_dtype(convert):
    p = make("gaussian")
    q = {name: convert(value) if np.ndim(value) else value for name, value in p.items()}
    plan, log = ot_son.son_regularized(**p, log=True)
    assert_like(ot_son.son_regularized(**q), q["M"], plan)
    assert_like(ot_son.son_regularized(**q | {"a": [], "b": None}), q["M"], plan)
    assert_like(ot_son.son_regularized2(**q), q["M"], log["cost"])
    assert_like(ot_son.solve(**q).value, q["M"], log["value"])
    assert_like(ot_son.two_stage(**q), q["M"], ot_son.two_stage(**p))


def test_the_estimator_returns_the_same_kind_and_dtype(convert):
    source, labels, target = convert(Xs), convert(ys), convert(Xt)
    model, plain = ot_son.SONTransport().fit(source, labels, target), ot_son.SONTransport()
    model = pickle.loads(pickle.dumps(model))
    assert_like(model.coupling_, source, plain.fit(Xs, ys, Xt).coupling_)
    assert_like(model.transform(source), source, plain.transform(Xs))
    assert_like(model.transform_labels(labels), source, plain.transform_labels(ys))
    assert model.nx.__name__ in ("torch", "jax")


@pytest.mark.parametrize("kind", ["uneven", "relaxed"])
@pytest.mark.parametrize("name", ["M", "a", "b"])
def test_value_gradient_matches_finite_differences(kind, name):
    torch = pytest.importorskip("torch")
    p = make(kind, shape=(7, 6))
    tensors = {key: torch.tensor(p[key], requires_grad=True) for key in ("M", "a", "b")}
    (2 * ot_son.solve(**p | tensors, tol=1e-11).value).backward()
    direction = np.random.default_rng(1).normal(size=p[name].shape)
    if kind == "uneven":
        direction -= direction.mean()  # the totals must stay equal
    up, down = (
        ot_son.solve(**p | {name: p[name] + h * direction}, tol=1e-11) for h in (1e-5, -1e-5)
    )
    slope = np.sum(tensors[name].grad.numpy() * direction) / 2
    assert slope == pytest.approx((up.value - down.value) / 2e-5, rel=1e-3)


@pytest.mark.parametrize("routing", [False, True])
def test_scikit_learn_pipeline(routing):
    sklearn = pytest.importorskip("sklearn", minversion="1.6")
    from sklearn.exceptions import NotFittedError
    from sklearn.neighbors import KNeighborsClassifier
    from sklearn.pipeline import Pipeline
    from sklearn.utils.validation import check_is_fitted

    pipeline = Pipeline([("son", ot_son.SONTransport()), ("nn", KNeighborsClassifier(1))])
    with pytest.raises(NotFittedError):
        check_is_fitted(pipeline["son"])
    with sklearn.config_context(enable_metadata_routing=routing):
        pipeline.set_params(son__reg_src=1).fit(Xs, ys, **{"Xt" if routing else "son__Xt": Xt})
        check_is_fitted(pipeline["son"])
        assert pipeline["nn"].score(Xt, yt) == 1 and pipeline.score(Xs, ys) == 1


@pytest.fixture
def skada():
    module = pytest.importorskip("skada")
    with pytest.importorskip("sklearn").config_context(enable_metadata_routing=True):
        yield module


def test_skada_pipeline_never_sees_target_labels(skada):
    from sklearn.model_selection import GridSearchCV
    from sklearn.neighbors import KNeighborsClassifier

    X, domain = np.vstack([Xs, Xt]), np.r_[np.ones(45, int), -np.ones(36, int)]
    expected = ot_son.SONTransport().fit(Xs, ys, Xt).coupling_
    for labels in (yt, rng.permutation(yt), np.full(36, -1)):
        pipeline = skada.make_da_pipeline(ot_son.skada.SONMappingAdapter(), KNeighborsClassifier(1))
        pipeline.fit(X, np.r_[ys, labels], sample_domain=domain)
        np.testing.assert_array_equal(pipeline[0].get_estimator().ot_transport_.coupling_, expected)
    np.testing.assert_array_equal(pipeline.predict(Xt), yt)
    search = GridSearchCV(
        pipeline,
        {"sonmappingadapter__reg_src": [0.3, 1]},
        cv=skada.model_selection.SourceTargetShuffleSplit(2, test_size=0.3, random_state=0),
        scoring=skada.metrics.PredictionEntropyScorer(),
        error_score="raise",
    ).fit(X, np.r_[ys, labels], sample_domain=domain)
    np.testing.assert_array_equal(search.predict(Xt), yt)


def test_import_adds_no_optional_dependency():
    code = """
import ot, sklearn.base, sklearn.cluster, sklearn.decomposition, sklearn.neighbors, tqdm.auto
before = set(sys.modules)
import ot_son
added = {name.split(".")[0] for name in set(sys.modules) - before if name[0] != "_"}
print(added - set(sys.stdlib_module_names) - {"ot", "ot_son", "numpy", "scipy"} - before)
"""
    assert output(code) == "set()"


def test_the_class_adapter_never_sees_target_labels(skada):
    from sklearn.neighbors import KNeighborsClassifier

    adapter = ot_son.skada.SONClassMappingAdapter(strength=0.5)
    pipeline = skada.make_da_pipeline(adapter, KNeighborsClassifier(1), mask_target_labels=False)
    domain = np.r_[np.ones(45, int), -np.ones(36, int)]
    adapter.fit(np.vstack([Xs, Xt]), np.r_[ys, rng.permutation(yt)], sample_domain=domain)
    np.testing.assert_array_equal(adapter.ot_transport_.labels_, yt)
    pipeline.fit(np.vstack([Xs, Xt]), np.r_[ys, np.full(36, -1)], sample_domain=domain)
    np.testing.assert_array_equal(pipeline.predict(Xt), yt)
    assert {"verbose", "limit_max"} <= set(ot_son.skada.SONMappingAdapter().get_params())


def test_the_class_estimator_returns_the_same_kind_and_dtype(convert):
    source, plain = convert(Xs), ot_son.SONClassTransport().fit(Xs, ys, Xt)
    model = ot_son.SONClassTransport().fit(source, convert(ys), convert(Xt))
    assert_like(model.transform(source), source, plain.transform(Xs))
    assert_like(model.predict_proba(convert(Xt)), source, plain.predict_proba(Xt))


def test_a_skada_pipeline_ends_in_the_class_estimators_own_predictions(skada):
    from sklearn.preprocessing import StandardScaler

    X, domain = np.vstack([Xs, Xt + 9]), np.r_[np.ones(45, int), -np.ones(36, int)]
    scaled = StandardScaler().fit_transform(X)
    expected = ot_son.SONClassTransport(strength=0.5).fit(scaled[:45], ys, scaled[45:])
    pipeline = skada.make_da_pipeline(
        StandardScaler(), ot_son.skada.SONClassifier(strength=0.5), mask_target_labels=False
    ).fit(X, np.r_[ys, rng.permutation(yt)], sample_domain=domain)
    pipeline = pickle.loads(pickle.dumps(pipeline))
    np.testing.assert_array_equal(pipeline.predict(X[45:]), yt)
    np.testing.assert_array_equal(
        pipeline.predict_proba(X[45:]), expected.predict_proba(scaled[45:])
    )
    assert pipeline.score(X, np.r_[ys, yt], sample_domain=domain, allow_source=True) == 1
    with pytest.raises(ValueError, match="allow_source"):
        pipeline.predict(X, sample_domain=domain)


@pytest.mark.parametrize("scorer", ["PredictionEntropyScorer", "ImportanceWeightedScorer"])
def test_skada_can_tune_the_classifier(skada, scorer):
    from sklearn.model_selection import GridSearchCV

    search = GridSearchCV(
        skada.make_da_pipeline(ot_son.skada.SONClassifier()),
        {"sonclassifier__strength": [0, 1]},
        cv=skada.model_selection.SourceTargetShuffleSplit(2, test_size=0.3, random_state=0),
        scoring=getattr(skada.metrics, scorer)(),
        error_score="raise",
    )
    search.fit(
        np.r_[Xs, Xt], np.r_[ys, np.full(36, -1)], sample_domain=np.repeat([1, -1], [45, 36])
    )
    np.testing.assert_array_equal(search.predict(Xt), yt)


def test_several_target_domains_are_fitted_apart_or_refused(skada):
    X, y = np.r_[Xs, Xt + 2, Xt - np.array([2, 0])], np.r_[ys, np.full(72, -1)]
    domain, order = np.repeat([1, -2, -5], [45, 36, 36]), 45 + rng.permutation(72)
    pipeline = skada.make_da_pipeline(ot_son.skada.SONClassifier()).fit(X, y, sample_domain=domain)
    expected = np.r_[ys, yt, yt][order]
    np.testing.assert_array_equal(pipeline.predict(X[order], sample_domain=domain[order]), expected)
    assert pipeline.score(X, np.r_[ys, yt, yt], sample_domain=domain, allow_source=True) == 1
    with pytest.raises(ValueError, match=r"^sample_domain must say which of the targets"):
        pipeline.predict(X[order])
    for adapter in (ot_son.skada.SONMappingAdapter, ot_son.skada.SONClassMappingAdapter):
        with pytest.raises(ValueError, match=r"^sample_domain has the target domains \[-5, -2\]"):
            adapter().fit(X, y, sample_domain=domain)


@pytest.mark.parametrize("step", ["SONMappingAdapter", "SONClassMappingAdapter", "SONClassifier"])
def test_the_skada_steps_match_columns_by_name(skada, step):
    from sklearn.neighbors import KNeighborsClassifier

    X = pytest.importorskip("pandas").DataFrame(np.r_[Xs, Xt], columns=["p", "q"])
    steps = [getattr(ot_son.skada, step)(), KNeighborsClassifier(1)][: 1 + ("Adapter" in step)]
    pipeline = skada.make_da_pipeline(*steps)
    pipeline.fit(X, np.r_[ys, np.full(36, -1)], sample_domain=np.repeat([1, -1], [45, 36]))
    np.testing.assert_array_equal(pipeline.predict(X[45:][["q", "p"]]), yt)
    with pytest.raises(ValueError, match="other column names"):
        pipeline.predict(X[45:].rename(columns={"p": "id"}))


@pytest.mark.parametrize("dtype", ["bfloat16", "float16"])
def test_uniform_masses_in_half_precision_have_equal_totals(dtype):
    torch = pytest.importorskip("torch")
    a, b = (torch.full((size,), 1 / size, dtype=getattr(torch, dtype)) for size in (45, 36))
    M = torch.tensor(Xs @ Xt.T)
    for plan in (
        ot_son.solve(M, a, b).plan, ot_son.solve_batch(M[None], 0, a[None], b).plan[0],
        ot_son.solve_sample(torch.tensor(Xs), Xt, a, b).plan, ot_son.two_stage(a, b, M, 0),
    ):  # fmt: skip
        np.testing.assert_allclose(plan.sum(1), 1 / 45)
    with pytest.raises(ValueError, match="same total mass"):
        ot_son.solve(M, a, 1.02 * b)


@pytest.mark.filterwarnings("ignore:The PyTorch API of nested")
@pytest.mark.parametrize("layout", ["strided", "jagged"])
def test_a_nested_tensor_is_a_list_of_problems(layout):
    torch = pytest.importorskip("torch")
    costs = [torch.tensor(Xs[:size] @ Xt.T) for size in (5, 9)]
    nested = torch.nested.nested_tensor(costs, layout=getattr(torch, layout))
    assert torch.equal(ot_son.solve_batch(nested).value, ot_son.solve_batch(costs).value)


@pytest.mark.parametrize("step", ["SONClassifier", "SONMappingAdapter"])
def test_a_target_domain_that_was_not_fitted_is_refused(skada, step):
    from sklearn.neighbors import KNeighborsClassifier

    last = [] if step == "SONClassifier" else [KNeighborsClassifier(1)]
    pipeline = skada.make_da_pipeline(getattr(ot_son.skada, step)(), *last)
    domain = np.repeat([1, -2], [len(Xs), len(Xt)])
    pipeline.fit(np.r_[Xs, Xt], np.r_[ys, 0 * yt - 1], sample_domain=domain)
    with pytest.raises(ValueError, match=r"^sample_domain has the target domain -3"):
        pipeline.predict(Xt + 5, sample_domain=np.full(len(Xt), -3))
    np.testing.assert_array_equal(pipeline.predict(Xt, sample_domain=domain[len(Xs) :]), yt)
    np.testing.assert_array_equal(pipeline.predict(Xt), yt)
