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

from .._checks.arrays import Array, Features, Output, finite_array
from .._checks.columns import in_order
from .._checks.domains import Domains
from .._checks.labels import UNKNOWN, Labels, class_array, exact_array
from .._checks.rows import aligned
from .containers import in_container

Self = TypeVar("Self", bound="Transport")


class Transport(OneToOneFeatureMixin, BaseEstimator, BaseTransport):
    """The base of the estimators. A subclass writes `fit`, the mappings and the label methods."""

    # POT's names for X and y are not metadata, and the target is.
    __metadata_request__fit: ClassVar = {"Xs": UNUSED, "ys": UNUSED} | dict.fromkeys(
        ("Xt", "yt", "source_weight", "target_weight"), True
    )
    _columns: list[Any] | None = None  # the source's names, which need not be strings
    _rows_named: tuple[Any, Any] = (None, None)  # the names of the sources, and of the targets

    def _remember(self, domains: Domains) -> None:
        """Replace all that an earlier fit left by the attributes that describe the data."""
        for name in [name for name in vars(self) if name.endswith("_") and name[0] != "_"]:
            delattr(self, name)
        self.xs_, self.xt_ = domains.out(domains.source.X), domains.out(domains.target.X)
        self.n_features_in_ = domains.source.X.shape[1]
        self._columns, self._rows_named, labels = domains.columns, domains.rows, domains.labels
        self.classes_ = np.zeros(0) if labels.continuous else class_array(labels.classes)
        if domains.columns and all(isinstance(name, str) for name in domains.columns):
            self.feature_names_in_ = np.array(domains.columns, object)

    def _require_fit(self) -> None:
        check_is_fitted(self, msg="this %(name)s is not fitted yet: call fit first")

    def _samples(self, given: Any, name: str, width: int) -> Features:
        """Check samples that a fitted estimator is to work on."""
        self._require_fit()
        samples = in_order(given, name, self._columns if width == self.n_features_in_ else None)
        if samples.shape[1] != width:
            raise ValueError(
                f"{name} does not match the fit: X has {samples.shape[1]} features, but "
                f"{type(self).__name__} is expecting {width} features as input"
            )
        return samples

    def _carried(self, given: Any, name: str, size: int, means: Callable[[Array], Array]) -> Array:
        """Carry the labels "ys" or "yt" of the fitted samples to the other side, by its `means`."""
        if given is None:
            raise ValueError(f"{name} is required")
        array = exact_array(aligned(given, name, self._rows_named[name == "yt"]), name)
        labels = Labels.of_domain(array, name, size, minus_one_is_class=name == "ys")
        if not labels.classes:
            raise ValueError(f"{name} must hold some known labels")
        if not labels.continuous:
            return means(labels.indicators())
        cells = Labels.read(array.ravel(), name, array.size)
        values = np.r_[finite_array(cells.classes, name, 1), 0][cells.codes].reshape(size, -1)
        known = (cells.codes != UNKNOWN).reshape(size, -1)
        sums, shares = np.split(means(np.c_[values, known]), 2, axis=1)
        return (sums / np.where(shares > 0, shares, np.nan)).reshape(-1, *array.shape[1:])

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
