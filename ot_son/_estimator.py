"""What the estimators share: POT's methods on scikit-learn's base class."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from typing import Any, ClassVar, Literal, TypeVar

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from ot.da import BaseTransport
from sklearn import get_config
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import TransformerTags
from sklearn.utils.metadata_routing import UNUSED
from sklearn.utils.validation import check_is_fitted

from ._input.arrays import masses
from ._input.backends import Output, dense
from ._input.domains import Domains, joined
from ._input.labels import (
    UNKNOWN,
    Labels,
    class_array,
    classes_or_none,
    has_minus_one,
    read_values,
    scalars,
    with_target_classes,
)
from ._input.names import in_column_order, in_row_order
from ._input.options import thread_count
from ._machine.console import warn
from ._machine.memory import require_memory
from ._machine.threads import thread_limit
from ._types import Array, Features, MatrixLike

Means = Callable[[Array], Array]  # from a row for each sample of one side to the other side's means
Self = TypeVar("Self", bound="Transport")


def is_lazy(X: Any) -> bool:
    return hasattr(X, "to_delayed") and hasattr(X, "chunks")


def like(result: Features, given: Any) -> Any:
    """Dense, or a CSR array or matrix, as `given` is, or its blocks, or an ``AnnData``'s `X`."""
    given = given.X if hasattr(given, "var_names") else given
    given = given._meta if is_lazy(given) else given
    if isinstance(given, sp.sparray):
        return sp.csr_array(result)
    on_disk = getattr(given, "format", None) in ("csr", "csc")  # a backed AnnData's sparse matrix
    return sp.csr_matrix(result) if sp.issparse(given) or on_disk else dense(result)


class _Container(TransformerMixin, BaseEstimator):
    """Puts a result in the container that ``set_output`` asks for.

    The estimators cannot inherit the mixin: its wrapper refuses POT's ``transform(Xs=...)``.
    """

    def __init__(self, owner: Any) -> None:
        self.owner = owner

    def transform(self, given: Any, result: Any) -> Any:
        return result

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        return self.owner.get_feature_names_out(input_features)


class Transport(OneToOneFeatureMixin, BaseEstimator, BaseTransport):
    """The base of the estimators. A subclass writes `fit`, the mappings and `_averaging`."""

    # POT's names for X and y are not metadata, and the target is.
    __metadata_request__fit: ClassVar = {"Xs": UNUSED, "ys": UNUSED} | dict.fromkeys(
        ("Xt", "yt", "source_weight", "target_weight"), True
    )
    # These arguments are scikit-learn's X and y, so a routed `Xt` or `yt` is not for them.
    __metadata_request__score: ClassVar = {"Xt": False, "yt": False}
    __metadata_request__predict: ClassVar = {"Xt": False}
    _columns: list[Any] | None = None  # the source's names, which need not be strings
    _same_space = True  # under precomputed costs the target has a space, and names, of its own
    _target_columns: list[Any] | None = None
    _source_codes: Array | None = None
    _rows_named: tuple[Any, Any] = (None, None)  # the names of the sources, and of the targets

    def _remember(self, domains: Domains) -> None:
        """Replace all that an earlier fit left by the attributes that describe the data."""
        for name in [name for name in vars(self) if name.endswith("_") and name[0] != "_"]:
            delattr(self, name)
        self.xs_, self.xt_ = domains.out(domains.source.X), domains.out(domains.target.X)
        self.n_features_in_ = domains.source.X.shape[1]
        self._columns, self._rows_named = domains.columns, domains.rows
        self._same_space, self._target_columns = domains.same_space, domains.target_columns
        self.classes_, self._source_codes = class_array(domains.classes), domains.source.codes
        if domains.columns and all(isinstance(name, str) for name in domains.columns):
            self.feature_names_in_ = np.array(domains.columns, object)

    def _require_fit(self) -> None:
        check_is_fitted(self, msg="this %(name)s is not fitted yet: call fit first")

    def _threads(self) -> AbstractContextManager[None]:
        return thread_limit(thread_count(self.n_threads))

    def _samples(self, given: Any, name: str, width: int) -> Features:
        """Check samples that a fitted estimator is to work on."""
        self._require_fit()
        own_space = name == "Xt" and not self._same_space
        samples = in_column_order(given, name, self._target_columns if own_space else self._columns)
        if samples.shape[1] != width:
            raise ValueError(
                f"{name} does not match the fit: X has {samples.shape[1]} features, but "
                f"{type(self).__name__} is expecting {width} features as input"
            )
        return samples

    def _averaging(self, method: str, *, forward: bool) -> tuple[Means, list[int], int]:
        """Return the averaging under the plan, each source's size, and the target's size."""
        raise NotImplementedError

    def transform_labels(self, ys: ArrayLike | None = None) -> Array:
        """Carry the sources' labels to the targets, through the plan.

        Parameters
        ----------
        ys : array-like of shape (m,)
            The sources' classes. Regression targets are carried as by `transform_values`.

        Returns
        -------
        ndarray of shape (n, K)
            Each target's share of mass from each class of `classes_`. If `ys` holds other labels
            than the fit's, the columns are its own classes, sorted. A rejected target gets none.
        """
        return self._forward_through_plan(ys, "ys", "transform_labels")

    def transform_values(self, values: MatrixLike | None = None) -> Array:
        """Carry numbers, such as ages or counts, from the sources to the targets.

        Parameters
        ----------
        values : array-like of shape (m,) or (m, k)
            A number, or a row of numbers, for each source. NaN and ``None`` are unknown.

        Returns
        -------
        ndarray of shape (n,) or (n, k)
            Each target's mean of the known values under the plan, or NaN if it gets none.
        """
        return self._forward_through_plan(values, "values", "transform_values")

    def inverse_transform_labels(self, yt: ArrayLike | None = None) -> Array | list[Array]:
        """Carry the targets' known labels to the sources, through the plan.

        Parameters
        ----------
        yt : array-like of shape (n,)
            The targets' classes. NaN and ``None`` are unknown, and so is -1 unless it is in
            `classes_`. Regression targets are carried as by `inverse_transform_values`.

        Returns
        -------
        ndarray of shape (m, K)
            Each source's share of mass to each class of `yt`, sorted. Several sources give a list.
        """
        return self._back_through_plan(yt, "yt", "inverse_transform_labels")

    def inverse_transform_values(self, values: MatrixLike | None = None) -> Array | list[Array]:
        """Carry numbers from the targets to the sources.

        Parameters
        ----------
        values : array-like of shape (n,) or (n, k)
            A number, or a row of numbers, for each target. NaN and ``None`` are unknown.

        Returns
        -------
        ndarray of shape (m,) or (m, k)
            Each source's mean of the known values under the plan. Several sources give a list.
        """
        return self._back_through_plan(values, "values", "inverse_transform_values")

    def _forward_through_plan(self, given: Any, name: str, method: str) -> Any:
        means, sizes, _ = self._averaging(method, forward=True)
        names = self._rows_named[0]
        listed = isinstance(given, (list, tuple)) and len(given) == len(sizes) < sum(sizes)
        if listed and np.ndim(given[0]):  # an entry for each source
            if names is not None:
                parts = zip(given, np.split(names, np.cumsum(sizes)[:-1]), strict=True)
                given = [in_row_order(own, name, rows) for own, rows in parts]
            given = joined(list(given), name, sizes)
        carried = self._carried(in_row_order(given, name, names), name, sum(sizes), means)
        return Output.of(xs_=self.xs_)(carried)

    def _back_through_plan(self, given: Any, name: str, method: str) -> Any:
        means, sizes, n = self._averaging(method, forward=False)
        carried = self._carried(in_row_order(given, name, self._rows_named[1]), name, n, means)
        parts = list(map(Output.of(xs_=self.xs_), np.split(carried, np.cumsum(sizes)[:-1])))
        return parts[0] if len(parts) == 1 else parts

    def _carried(self, given: Any, name: str, size: int, means: Means) -> Array:
        """Carry "ys", "yt" or "values" of the fitted samples to the other side."""
        if given is None:
            raise ValueError(f"{name} is required")
        classes = scalars(getattr(self, "classes_", np.zeros(0)))  # 0.1.0 stored none
        minus_one_is_mark = name == "yt" and not has_minus_one(classes)
        labels = None
        if name != "values":
            labels = classes_or_none(given, name, size, minus_one_is_class=not minus_one_is_mark)
        if labels and not labels.classes:
            raise ValueError(f"{name} must hold some known labels")
        if labels and name == "ys" and not labels.outside(classes):
            as_fitted, known = labels.recoded(classes), labels.codes != UNKNOWN
            if np.all((as_fitted.codes == self._source_codes)[known]):  # some may be masked
                labels = as_fitted
        if labels:
            cells = len(labels.classes) * (len(self.mu_s) + len(self.mu_t))
            task = f"A column for each of the {len(labels.classes)} classes of {name}"
            require_memory(16.0 * cells, task, "Merge some, or use predict.")
            return means(labels.indicators())
        values = read_values(given, name, size)
        columns = values.reshape(size, -1)
        known = ~np.isnan(columns) & ~(minus_one_is_mark & (columns == -1))
        sums, shares = np.split(means(np.c_[np.where(known, columns, 0), known]), 2, axis=1)
        return (sums / np.where(shares > 0, shares, np.nan)).reshape(-1, *values.shape[1:])

    @property
    def _may_reject(self) -> bool:
        """Whether `predict` can leave a sample without a class."""
        return False

    def _accuracy(self, guesses: Array, yt: Any, sample_weight: Any, names: Array | None) -> float:
        if yt is None:
            raise ValueError("yt is required")
        yt = in_row_order(yt, "yt", names)
        sample_weight = in_row_order(sample_weight, "sample_weight", names)
        classes, size = scalars(self.classes_), len(guesses)
        marks_class = self._may_reject or has_minus_one(classes)
        true = Labels.read(yt, "yt", size, minus_one_is_class=marks_class)
        weights = masses(sample_weight, "sample_weight", size) * (true.codes != UNKNOWN)
        if not weights.any():
            raise ValueError("yt must hold a known label for some sample with weight")
        named = Labels.read(yt, "yt", size, minus_one_is_class=has_minus_one(classes))
        with_target_classes(classes, named)  # which checks their type and spelling
        if len(true.classes) > 1 or not self._may_reject:  # one unseen class can be scored alone
            true.require_shared(classes, "yt", "classes_")
        guessed = Labels.read(guesses, "yt", size).recoded(classes)
        return float(np.average(guessed.codes == true.recoded(classes).codes, weights=weights))

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> Array:
        """Return the names of `transform`'s columns.

        Parameters
        ----------
        input_features : array-like of str, optional
            The names of the source's columns, as in scikit-learn.

        Returns
        -------
        ndarray of str
            The source's names, or under precomputed costs the target's.
        """
        names = super().get_feature_names_out(input_features)
        if self._same_space:
            return names
        columns = self._target_columns or [None] * self.xt_.shape[1]
        named = all(isinstance(name, str) for name in columns)
        return np.array(columns if named else [f"x{k}" for k in range(len(columns))], object)

    def _in_container(self, given: Any, result: Any) -> Any:
        """Return `result` as ``set_output`` or the global configuration wants it."""
        own = getattr(self, "_sklearn_output_config", {})
        kind = own.get("transform", get_config()["transform_output"])
        if not is_lazy(result):
            container = _Container(self).set_output(transform=kind)
            return container.transform(given.obs if hasattr(given, "var_names") else given, result)
        if kind == "default":
            return result
        if kind == "pandas":
            if sp.issparse(result._meta):
                raise ValueError('Xs has sparse blocks, which need set_output(transform="default")')
            with suppress(ImportError):
                return result.to_dask_dataframe(list(self.get_feature_names_out()))
        warn(
            f"set_output asks for {kind}, but the result stays a Dask array. A lazy frame needs "
            'transform="pandas" and dask[dataframe].'
        )
        return result

    def set_output(
        self: Self, *, transform: Literal["default", "pandas", "polars"] | None = None
    ) -> Self:
        """Choose the container that `transform` returns.

        Parameters
        ----------
        transform : {"default", "pandas", "polars"}, optional
            An array, or a data frame of that library. ``None`` changes nothing.

        Returns
        -------
        estimator
            This estimator.
        """
        if transform is not None:
            self._sklearn_output_config = {"transform": transform}  # ``clone`` keeps this name
        return self

    def fit_transform(
        self,
        Xs: MatrixLike | None = None,
        ys: ArrayLike | None = None,
        Xt: MatrixLike | None = None,
        yt: ArrayLike | None = None,
        **fit_params: Any,
    ) -> Array:
        """Fit, and move the source samples to the target.

        Parameters
        ----------
        Xs, ys, Xt, yt : array-like
            The samples and their labels, as in `fit`.
        **fit_params : optional
            The other arguments of `fit`.

        Returns
        -------
        ndarray of shape (m, d)
            The moved source.
        """
        return self.fit(Xs, ys, Xt, yt, **fit_params).transform(Xs)

    def describe(self) -> str:
        """Describe the fit in a paragraph for a methods section.

        It is written by `fit`, so changing a parameter afterwards does not change it.

        Returns
        -------
        str
            What the fit did, its values, its gap and the citation.
        """
        self._require_fit()
        if not hasattr(self, "_description"):
            raise ValueError("this fit was stored without a description; fit again")
        return self._description

    @property
    def nx(self) -> Any:
        """POT's backend. It is derived rather than stored, because some cannot be pickled."""
        return Output.of(xs_=self.xs_).nx if self.__sklearn_is_fitted__() else None

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "xs_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags = TransformerTags(preserves_dtype=["float64"])
        tags.input_tags.sparse = True
        return tags
