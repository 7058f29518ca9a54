"""The features, labels and masses of a fit, checked once."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeGuard

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from ot.da import distribution_estimation_uniform

from .._machine.console import warn
from .._types import Array, Features
from .arrays import masses, require_copies
from .backends import Output
from .frames import column_names, refuse_row_numbers, row_names
from .labels import UNKNOWN, exact_array, paired, scalars
from .names import Names, in_column_order, in_row_order, odd_names
from .screening import has_fill_value, outlier_message, outlying_cells, warn_if_prepared_differently

# A fit keeps a copy of the features, and for a while has this many more of this many rows.
WORKING_COPIES, WORKING_ROWS = 3, 8000
NO_ROWS = np.zeros(0, int)


class Whole(tuple[Any]):
    """Keep an argument of `fit` whole during cross-validation.

    scikit-learn slices any fit parameter that is as long as `X` along with the folds, which
    is wrong for a target of the source's size. Wrap `Xt`, `yt` or `target_weight` in this.

    Parameters
    ----------
    value : array-like
        The argument.
    """

    value: Any
    __eq__, __ne__, __hash__ = object.__eq__, object.__ne__, object.__hash__

    # A tuple, because a Pipeline's ``transform_input`` reaches into tuples and nothing else.
    def __new__(cls, value: ArrayLike | None = None) -> Whole:
        whole = super().__new__(cls, (value,))
        whole.value = value
        return whole

    def __reduce__(self) -> tuple[Any, ...]:
        return Whole, (self.value,)

    def __repr__(self) -> str:
        return f"Whole(value={self.value!r})"


def unwrapped(given: Any) -> Any:
    return given.value if isinstance(given, Whole) else given


class Arguments(NamedTuple):
    """The names that the caller has for one domain's features, labels and masses."""

    X: str
    y: str
    weight: str


SOURCE, TARGET = Arguments("Xs", "ys", "source_weight"), Arguments("Xt", "yt", "target_weight")


@dataclass(frozen=True)
class Given:
    """One domain as the caller passed it, with the labels and weights in the order of its rows."""

    X: Any
    y: Any
    weight: Any
    rows: Array | None  # their names
    names: Arguments

    @classmethod
    def of(cls, X: Any, y: Any, weight: Any, names: Arguments, rows: Any = None) -> Given:
        """`rows` names the samples, if X does not."""
        X = unwrapped(X)
        if names == TARGET and type(X) is tuple and len(X) == 1 and is_several(X):
            [X] = X  # a Pipeline's ``transform_input`` has turned a `Whole` into a plain tuple
        refuse_row_numbers(X, names.X)
        rows = rows if (own := row_names(X)) is None else own
        y = in_row_order(unwrapped(y), names.y, rows)
        return cls(X, y, in_row_order(unwrapped(weight), names.weight, rows), rows, names)


@dataclass(frozen=True)
class Domain:
    X: Features  # finite float64, and not the caller's memory
    codes: Array  # of the classes, equal across the domains
    masses: Array

    def __len__(self) -> int:
        return len(self.codes)

    def with_mass(self) -> Domain:
        """Return the samples whose mass is not 0. If that is all, nothing is copied."""
        if self.masses.all():
            return self
        rows = np.flatnonzero(self.masses)
        return Domain(None if self.X is None else self.X[rows], self.codes[rows], self.masses[rows])


@dataclass(frozen=True)
class Domains:
    """The checked data of a fit."""

    source: Domain  # several sources are stacked
    target: Domain
    classes: list[Any]  # those that the source's codes stand for
    target_only: list[Any]  # the classes of `yt` that `ys` lacks, whose codes follow
    sizes: list[int]  # of the sources
    columns: Names
    out: Output
    names: tuple[Arguments, Arguments]
    rows: tuple[Array | None, Array | None] = (None, None)  # the names, unless it is a sample
    outliers: tuple[Array, Array] = (NO_ROWS, NO_ROWS)  # the rows of each side that have one
    same_space: bool = True  # precomputed costs put the target in a space of its own
    target_columns: Names = None

    @classmethod
    def read(
        cls, sources: list[Given], target: Given, estimate_masses: Any, *, same_space: bool = True,
        refuse_fill: bool = False,
    ) -> Domains:  # fmt: skip
        """Check the domains. Weights are scaled to a sum of 1, unless `estimate_masses` is None."""
        columns = column_names(sources[0].X)
        parts = [in_column_order(source.X, source.names.X, columns) for source in sources]
        Xt = in_column_order(target.X, target.names.X, columns if same_space else None)
        sizes, n = [part.shape[0] for part in parts], Xt.shape[0]
        require_copies([*parts, Xt], 1 + WORKING_COPIES * min(WORKING_ROWS / (sum(sizes) + n), 1))
        if same_space:
            require_same_width(parts, Xt, sources[0], target)
        found = cls.without_features(sources, target, estimate_masses, sizes, n)
        rows = [source.rows for source in sources]
        named = not any(own is None for own in rows)
        found = replace(
            found,
            rows=(joined(rows, "Xs", sizes) if named else None, target.rows),
            source=replace(found.source, X=stacked(parts)),
            target=replace(found.target, X=Xt.copy()),
            same_space=same_space,
            target_columns=None if same_space else column_names(target.X),
        )
        return found.screened([*parts, Xt], refuse_fill=refuse_fill) if same_space else found

    @classmethod
    def without_features(
        cls, sources: list[Given], target: Given, estimate_masses: Any, sizes: list[int], n: int
    ) -> Domains:
        """Check the labels and masses of sources of those `sizes`, and of `n` targets."""
        names = sources[0].names, target.names
        ys = joined([source.y for source in sources], names[0].y, sizes)
        ys, yt = paired(ys, target.y, sum(sizes), n, (names[0].y, names[1].y))
        return cls(
            source=Domain(None, ys.codes, _masses(estimate_masses, sources, sizes)),
            target=Domain(None, yt.codes, _masses(estimate_masses, [target], [n])),
            classes=ys.classes,
            target_only=yt.classes[len(ys.classes) :],
            sizes=sizes,
            columns=column_names(sources[0].X),
            out=Output.of(**{names[0].X: sources[0].X, names[1].X: target.X}),
            names=names,
        )

    def screened(
        self, parts: list[Features], places: list[Array] | None = None, *, refuse_fill: bool = False
    ) -> Domains:
        """Warn of unlike preparation and of outliers, and note the rows of the latter.

        `parts` has each source and then the target. If they are samples, `places` has their rows.
        """
        Xs, Xt, starts = self.names[0].X, self.names[1].X, np.cumsum([0, *self.sizes[:-1]])
        weights = [*np.split(self.source.masses, starts[1:]), self.target.masses]
        warn_if_prepared_differently(parts, weights, Xs, Xt)
        cells = outlying_cells(parts, weights)
        rows = [np.unique(own.row) for own in cells]
        names = [Xs] if len(self.sizes) == 1 else [f"{Xs}[{k}]" for k in range(len(self.sizes))]
        for k, name in enumerate([*names, Xt]):
            if refuse_fill and has_fill_value(cells[k]):
                raise ValueError(outlier_message(name, rows[k]))
            if len(rows[k]):
                warn(outlier_message(name, places[k][rows[k]] if places else rows[k]))
        stacked_rows = np.concatenate([own + at for own, at in zip(rows, starts, strict=False)])
        return replace(self, outliers=(stacked_rows, rows[-1]))

    def with_mass(self) -> Domains:
        """Leave out the samples without mass. A class that loses all its sources loses its code."""
        source, target = self.source.with_mass(), self.target.with_mass()
        if source is self.source and target is self.target:
            return self
        present = np.setdiff1d(source.codes, UNKNOWN)
        every = np.arange(len(self.classes) + len(self.target_only))
        absent = np.setdiff1d(every, present)
        # The new code of each old one, with UNKNOWN last so that it indexes itself.
        codes = np.append(np.argsort(np.concatenate([present, absent])), UNKNOWN)
        sources = np.split(self.source.masses, np.cumsum(self.sizes)[:-1])
        return replace(
            self,
            source=replace(source, codes=codes[source.codes]),
            target=replace(target, codes=codes[target.codes]),
            classes=[self.classes[code] for code in present],
            sizes=[int(np.count_nonzero(own)) for own in sources],
            outliers=(
                np.searchsorted(np.flatnonzero(self.source.masses), self.outliers[0]),
                np.searchsorted(np.flatnonzero(self.target.masses), self.outliers[1]),
            ),
        )


def require_same_width(parts: list[Any], Xt: Any, source: Given, target: Given) -> None:
    for width in {part.shape[1] for part in parts} - {Xt.shape[1]}:
        raise ValueError(
            f"{source.names.X} has {width} features, but {target.names.X} has {Xt.shape[1]}"
            + odd_names(column_names(target.X), column_names(source.X))
        )


def is_several(X: Any) -> TypeGuard[Sequence[Any]]:
    """Whether `X` is a list of domains, and not a list of samples."""
    if not (isinstance(X, (list, tuple)) and X):
        return False
    if isinstance(X[0], (list, tuple)):
        return bool(X[0]) and hasattr(X[0][0], "__len__") and not isinstance(X[0][0], str)
    return len(getattr(X[0], "shape", ())) == 2


def split_sources(Xs: Any, ys: Any, weight: Any) -> list[Given]:
    whole = Given.of(Xs, ys, weight, SOURCE)
    if not is_several(whole.X):
        return [whole]
    count, lists = len(whole.X), []
    for name, given in (("ys", whole.y), ("source_weight", whole.weight)):
        if given is not None and not (hasattr(given, "__len__") and len(given) == count):
            raise ValueError(f"{name} must be a list with an entry for each of {count} sources")
        lists.append([None] * count if given is None else given)
    return [Given.of(X, y, own, SOURCE) for X, y, own in zip(whole.X, *lists, strict=True)]


def stacked(parts: list[Features]) -> Features:
    if any(map(sp.issparse, parts)):
        return sp.vstack([sp.csr_matrix(part) for part in parts], "csr")
    return np.concatenate(parts)


def joined(parts: list[Any], name: str, sizes: list[int]) -> Any:
    """One vector from a vector for each source."""
    if len(parts) == 1 or all(part is None for part in parts):
        return parts[0]
    arrays = [exact_array(part, name) for part in parts]
    if [array.shape[:1] for array in arrays] != [(size,) for size in sizes]:
        raise ValueError(f"{name} must have an entry for each sample of each source: {sizes}")
    arrays = [array.ravel() if array.size == len(array) else array for array in arrays]
    if len({array.shape[1:] for array in arrays}) > 1:
        raise ValueError(f"{name} must have the same columns for each source")
    if len({array.dtype.kind for array in arrays}) > 1:
        arrays = [np.array(scalars(array), object) for array in arrays]
    return np.concatenate(arrays)


def _masses(estimate: Any, parts: list[Given], sizes: list[int]) -> Array:
    names = parts[0].names
    weights = joined([part.weight for part in parts], names.weight, sizes)
    if estimate is None:
        return masses(weights, names.weight, sum(sizes))
    if not callable(estimate):
        raise TypeError("distribution_estimation must be callable")
    if weights is not None:
        given = masses(weights, names.weight, sum(sizes))
        return given / given.sum()
    if estimate is distribution_estimation_uniform:  # which fails on lists and integers
        return np.full(sum(sizes), 1 / sum(sizes))
    name = f"distribution_estimation({names.X})"
    found = (in_row_order(estimate(part.X), name, row_names(part.X)) for part in parts)
    return np.concatenate([masses(own, name, k) for own, k in zip(found, sizes, strict=True)])
