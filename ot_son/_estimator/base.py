"""What the estimators share: POT's methods on scikit-learn's base class."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any, ClassVar, TypeVar

import numpy as np
from ot.da import BaseTransport
from sklearn.base import BaseEstimator, OneToOneFeatureMixin
from sklearn.utils import TransformerTags
from sklearn.utils.metadata_routing import UNUSED
from sklearn.utils.validation import check_is_fitted

from .._checks.arrays import Array, Features, Output
from .._checks.columns import in_order
from .._checks.domains import Domains, joined
from .._checks.labels import (
    UNKNOWN,
    class_array,
    classes_or_none,
    has_minus_one,
    read_values,
    scalars,
)
from .._checks.rows import aligned
from .containers import in_container

Means = Callable[[Array], Array]  # from a row for each sample of one side to the other side's means
Self = TypeVar("Self", bound="Transport")


class Transport(OneToOneFeatureMixin, BaseEstimator, BaseTransport):
    """The base of the estimators. A subclass writes `fit`, the mappings and `_averaging`."""

    # POT's names for X and y are not metadata, and the target is.
    __metadata_request__fit: ClassVar = {"Xs": UNUSED, "ys": UNUSED} | dict.fromkeys(
        ("Xt", "yt", "source_weight", "target_weight"), True
    )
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

    def _samples(self, given: Any, name: str, width: int) -> Features:
        """Check samples that a fitted estimator is to work on."""
        self._require_fit()
        own_space = name == "Xt" and not self._same_space
        samples = in_order(given, name, self._target_columns if own_space else self._columns)
        if samples.shape[1] != width:
            raise ValueError(
                f"{name} does not match the fit: X has {samples.shape[1]} features, but "
                f"{type(self).__name__} is expecting {width} features as input"
            )
        return samples

    def _averaging(self, method: str, *, forward: bool) -> tuple[Means, list[int], int]:
        """Return the averaging under the plan, each source's size, and the target's size."""
        raise NotImplementedError

    def transform_labels(self, ys: Any = None) -> Any:
        """Return each target's share of mass from each class of `ys`.

        The columns are those of `classes_`. If `ys` holds other labels than the fit's, they are
        its own classes, sorted. Regression targets are carried as by `transform_values`.
        """
        return self._forward_through_plan(ys, "ys", "transform_labels")

    def transform_values(self, values: Any = None) -> Any:
        """Return each target's mean of the sources' `values`, under the plan.

        `values` has a number or a row of numbers for each source. NaN and ``None`` are left out,
        and a target that gets nothing else has NaN.
        """
        return self._forward_through_plan(values, "values", "transform_values")

    def inverse_transform_labels(self, yt: Any = None) -> Any:
        """Carry the known labels in `yt` to the sources, as `transform_labels` does the reverse."""
        return self._back_through_plan(yt, "yt", "inverse_transform_labels")

    def inverse_transform_values(self, values: Any = None) -> Any:
        """Carry the targets' `values` to the sources, as `transform_values` does the reverse."""
        return self._back_through_plan(values, "values", "inverse_transform_values")

    def _forward_through_plan(self, given: Any, name: str, method: str) -> Any:
        means, sizes, _ = self._averaging(method, forward=True)
        names = self._rows_named[0]
        listed = isinstance(given, (list, tuple)) and len(given) == len(sizes) < sum(sizes)
        if listed and np.ndim(given[0]):  # an entry for each source
            if names is not None:
                parts = zip(given, np.split(names, np.cumsum(sizes)[:-1]), strict=True)
                given = [aligned(own, name, rows) for own, rows in parts]
            given = joined(list(given), name, sizes)
        carried = self._carried(aligned(given, name, names), name, sum(sizes), means)
        return Output.of(xs_=self.xs_)(carried)

    def _back_through_plan(self, given: Any, name: str, method: str) -> Any:
        means, sizes, n = self._averaging(method, forward=False)
        carried = self._carried(aligned(given, name, self._rows_named[1]), name, n, means)
        parts = list(map(Output.of(xs_=self.xs_), np.split(carried, np.cumsum(sizes)[:-1])))
        return parts[0] if len(parts) == 1 else parts

    def _carried(self, given: Any, name: str, size: int, means: Means) -> Array:
        """Carry "ys", "yt" or "values" of the fitted samples to the other side."""
        if given is None:
            raise ValueError(f"{name} is required")
        classes = scalars(getattr(self, "classes_", np.zeros(0)))  # 0.1.0 stored none
        minus_one_is_mark = name == "yt" and not has_minus_one(classes)
        if name != "values" and (
            labels := classes_or_none(given, name, size, minus_one_is_class=not minus_one_is_mark)
        ):
            if not labels.classes:
                raise ValueError(f"{name} must hold some known labels")
            if name == "ys" and self._source_codes is not None:
                as_fitted, known = labels.recoded(classes), labels.codes != UNKNOWN
                if not labels.outside(classes) and np.all(
                    (as_fitted.codes == self._source_codes)[known]
                ):
                    labels = as_fitted
            return means(labels.indicators())
        values = read_values(given, name, size)
        columns = values.reshape(size, -1)
        known = ~np.isnan(columns) & ~(minus_one_is_mark & (columns == -1))
        sums, shares = np.split(means(np.c_[np.where(known, columns, 0), known]), 2, axis=1)
        return (sums / np.where(shares > 0, shares, np.nan)).reshape(-1, *values.shape[1:])

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """Return the names of `transform`'s columns: the target's, under precomputed costs."""
        names = super().get_feature_names_out(input_features)
        if self._same_space:
            return names
        columns = self._target_columns or [None] * self.xt_.shape[1]
        named = all(isinstance(name, str) for name in columns)
        return np.array(columns if named else [f"x{k}" for k in range(len(columns))], object)

    def _in_container(self, given: Any, result: Any) -> Any:
        return in_container(self, given, result)

    def set_output(self: Self, *, transform: str | None = None) -> Self:
        """Have `transform` return a "pandas" or "polars" data frame, or the "default" array."""
        if transform is not None:
            self._sklearn_output_config = {"transform": transform}  # ``clone`` keeps this name
        return self

    def fit_transform(
        self, Xs: Any = None, ys: Any = None, Xt: Any = None, yt: Any = None, **fit_params: Any
    ) -> Any:
        """Fit, and return the source samples moved to the target."""
        return self.fit(Xs, ys, Xt, yt, **fit_params).transform(Xs)

    def describe(self) -> str:
        """A paragraph for a methods section: what the fit did, its values, gap and citation.

        It is written by `fit`, so changing a parameter afterwards does not change it.
        """
        self._require_fit()
        if not hasattr(self, "_description"):
            raise ValueError("this fit was stored without a description; fit again")
        return self._description

    @property
    def nx(self) -> Any:
        """POT's backend. It is derived rather than stored, because some cannot be pickled."""
        return Output.of(xs_=self.xs_).nx if self.__sklearn_is_fitted__() else None

    def __repr__(self, N_CHAR_MAX: int = 700) -> str:
        """In the order of the signature, strengths first, where scikit-learn's sorts by name."""
        changed = (
            f"{name}={shown}"
            for name, parameter in inspect.signature(type(self)).parameters.items()
            if (shown := repr(getattr(self, name))) != repr(parameter.default)
        )
        return f"{type(self).__name__}({', '.join(changed)})"

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "xs_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags = TransformerTags(preserves_dtype=["float64"])
        tags.input_tags.sparse = True
        return tags
