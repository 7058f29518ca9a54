"""The features, labels and masses of a fit, checked once."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from ot.da import distribution_estimation_uniform

from .arrays import Array, Features, Output, column_names, masses, require_copies
from .columns import Names, in_order, odd_names
from .labels import (
    exact_array,
    paired,
    scalars,
    warn_of_minus_one,
    warn_of_regression,
    warn_of_spellings,
)
from .preparation import warn_if_prepared_differently
from .rows import aligned, row_names
from .warning import warn
from .wild import has_fill_value, wild_cells, wild_message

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
    """

    value: Any
    __eq__, __ne__, __hash__ = object.__eq__, object.__ne__, object.__hash__

    # A tuple, because a Pipeline's ``transform_input`` reaches into tuples and nothing else.
    def __new__(cls, value: Any = None) -> Whole:
        whole = super().__new__(cls, (value,))
        whole.value = value
        return whole

    def __reduce__(self) -> tuple[Any, ...]:
        return Whole, (self.value,)

    def __repr__(self) -> str:
        return f"Whole(value={self.value!r})"


def unwrapped(given: Any) -> Any:
    return given.value if isinstance(given, Whole) else given


@dataclass(frozen=True)
class Given:
    """One domain as the caller passed it."""

    X: Any
    y: Any
    weight: Any
    names: Array | None  # of its rows, in whose order the labels and weights have been put

    @classmethod
    def of(cls, X: Any, y: Any, weight: Any, side: str = "source", names: Any = None) -> Given:
        """The rows have those `names` if X has none."""
        X = unwrapped(X)
        names = names if (own := row_names(X)) is None else own
        y = aligned(unwrapped(y), f"y{side[0]}", names)
        return cls(X, y, aligned(unwrapped(weight), f"{side}_weight", names), names)

    @classmethod
    def target(cls, X: Any, y: Any, weight: Any, names: Any = None) -> Given:
        """``transform_input`` has turned a `Whole` into a plain tuple of one array."""
        transformed = type(X) is tuple and len(X) == 1 and is_several(X)
        return cls.of(X[0] if transformed else X, y, weight, "target", names)


@dataclass(frozen=True)
class Domain:
    X: Features  # finite float64, and not the caller's memory
    codes: Array  # of the classes, equal across the domains
    masses: Array

    def __len__(self) -> int:
        return len(self.codes)


@dataclass(frozen=True)
class Domains:
    source: Domain  # several sources are stacked
    target: Domain
    classes: list[Any]  # those that the source's codes stand for
    target_only: list[Any]  # the classes of `yt` that `ys` lacks, whose codes follow
    sizes: list[int]  # of the sources
    columns: Names
    out: Output
    rows: tuple[Array | None, Array | None] = (None, None)  # the names, unless it is a sample
    wild: tuple[Array, ...] = (NO_ROWS, NO_ROWS)  # the rows of each side that have wild values
    same_space: bool = True  # precomputed costs put the target in a space of its own
    target_columns: Names = None

    @classmethod
    def read(
        cls, sources: list[Given], target: Given, estimate_masses: Any, *, same_space: bool = True,
        refuse_fill: bool = False,
    ) -> Domains:  # fmt: skip
        columns = column_names(sources[0].X)
        parts = [in_order(source.X, "Xs", columns) for source in sources]
        Xt = in_order(target.X, "Xt", columns if same_space else None)
        rows = sum(X.shape[0] for X in (*parts, Xt))
        require_copies([*parts, Xt], 1 + WORKING_COPIES * min(WORKING_ROWS / rows, 1))
        if same_space:
            require_same_width(parts, Xt, column_names(target.X), columns)
        sizes = [part.shape[0] for part in parts]
        found = cls.without_features(sources, target, estimate_masses, sizes, Xt.shape[0])
        names: list[Any] = [source.names for source in sources]
        named = not any(own is None for own in names)
        found = replace(
            found,
            rows=(joined(names, "Xs", sizes) if named else None, target.names),
            source=replace(found.source, X=stacked(parts)),
            target=replace(found.target, X=Xt.copy()),
            same_space=same_space,
            target_columns=None if same_space else column_names(target.X),
        )
        return found.screened([*parts, Xt], refuse_fill=refuse_fill) if same_space else found

    def screened(
        self, parts: list[Features], places: list[Array] | None = None, *, refuse_fill: bool = False
    ) -> Domains:
        """Warn of unlike preparation and of wild values, and note the latter.

        `parts` has each source and then the target. If they are samples, `places` has their rows.
        """
        starts = np.cumsum([0, *self.sizes])
        weights = [*np.split(self.source.masses, starts[1:-1]), self.target.masses]
        warn_if_prepared_differently(parts, weights)
        cells = wild_cells(parts, weights)
        wild = [np.unique(own.row) for own in cells]
        several = [f"Xs[{k}]" for k in range(len(self.sizes))]
        for k, name in enumerate([*(several if several[1:] else ["Xs"]), "Xt"]):
            if refuse_fill and has_fill_value(parts[k], cells[k]):
                raise ValueError(wild_message(name, wild[k]))
            if len(wild[k]):
                warn(wild_message(name, places[k][wild[k]] if places else wild[k]))
        return replace(self, wild=(np.concatenate(list(map(np.add, wild[:-1], starts))), wild[-1]))

    @classmethod
    def without_features(
        cls, sources: list[Given], target: Given, estimate_masses: Any, sizes: list[int], n: int
    ) -> Domains:
        """For sources of those `sizes`, and `n` targets."""
        ys = joined([source.y for source in sources], "ys", sizes)
        known = paired(ys, target.y, sum(sizes), n)
        warn_of_minus_one(known[0])
        warn_of_regression(known[0])
        target_only = known[1].outside(known[0].classes)
        warn_of_spellings(known[0].classes + target_only, "ys or yt" if target_only else "ys")
        weights = joined([source.weight for source in sources], "source_weight", sizes)
        a = _masses(estimate_masses, weights, [source.X for source in sources], sizes, "source")
        b = _masses(estimate_masses, target.weight, [target.X], [n], "target")
        return cls(
            Domain(None, known[0].codes, a), Domain(None, known[1].codes, b),
            known[0].classes, target_only, sizes,
            column_names(sources[0].X), Output.of(Xs=sources[0].X, Xt=target.X),
        )  # fmt: skip


def require_same_width(sources: list[Any], Xt: Any, found: Names, wanted: Names) -> None:
    for width in {source.shape[1] for source in sources} - {Xt.shape[1]}:
        odd = odd_names(found, wanted)
        raise ValueError(f"Xs has {width} features, but Xt has {Xt.shape[1]}{odd}")


def is_several(X: Any) -> bool:
    """Whether `X` is a list of domains, and not a list of samples."""
    if not (isinstance(X, (list, tuple)) and X):
        return False
    if isinstance(X[0], (list, tuple)):
        return bool(X[0]) and hasattr(X[0][0], "__len__") and not isinstance(X[0][0], str)
    return len(getattr(X[0], "shape", ())) == 2


def split_sources(Xs: Any, ys: Any, weight: Any) -> list[Given]:
    whole = Given.of(Xs, ys, weight)
    if not is_several(whole.X):
        return [whole]
    count, lists = len(whole.X), []
    for name, given in (("ys", whole.y), ("source_weight", whole.weight)):
        if given is not None and not (hasattr(given, "__len__") and len(given) == count):
            raise ValueError(f"{name} must be a list with an entry for each of {count} sources")
        lists.append([None] * count if given is None else given)
    return [Given.of(*parts) for parts in zip(whole.X, *lists, strict=True)]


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


def _masses(estimate: Any, weights: Any, parts: list[Any], sizes: list[int], side: str) -> Array:
    if not callable(estimate):
        raise TypeError("distribution_estimation must be callable")
    if weights is not None:
        given = masses(weights, f"{side}_weight", sum(sizes))
        return given / given.sum()
    if estimate is distribution_estimation_uniform:  # which fails on lists and integers
        return np.full(sum(sizes), 1 / sum(sizes))
    name = f"distribution_estimation(X{side[0]})"
    found = (aligned(estimate(X), name, row_names(X)) for X in parts)
    return np.concatenate([masses(own, name, k) for own, k in zip(found, sizes, strict=True)])
