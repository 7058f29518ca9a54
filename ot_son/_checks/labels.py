"""Class labels of any type, as integer codes with -1 for unknown."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .arrays import Array, to_numpy

UNKNOWN = -1
# A list that mixes strings with -1 reaches us as strings.
MINUS_ONE = (-1, "-1", b"-1")


@dataclass(frozen=True)
class Labels:
    classes: list[Any]  # sorted
    codes: Array

    @classmethod
    def read(cls, given: Any, name: str, size: int, *, minus_one_is_class: bool = True) -> Labels:
        """``None`` and NaN are unknown, and so is everything if `given` is ``None``."""
        if given is None:
            return cls([], np.full(size, UNKNOWN))
        array = np.array(given, object) if isinstance(given, list) else to_numpy(given, name)
        if array.shape not in ((size,), (size, 1)):
            raise ValueError(f"{name} must hold one label for each of {size} samples, "
                             f"got shape {array.shape}")  # fmt: skip
        array, places = array.ravel(), np.arange(size)
        if array.dtype.kind != "O":
            array, places = np.unique(array, return_inverse=True)
        values = [_plain(value) for value in array.tolist()]
        try:
            found = set(values) - {None}
            classes = sorted(found if minus_one_is_class else found - set(MINUS_ONE))
        except TypeError:
            raise TypeError(f"{name} must hold labels of one type that can be sorted") from None
        index = {value: code for code, value in enumerate(classes)}
        return cls(classes, np.array([index.get(value, UNKNOWN) for value in values])[places])

    @property
    def continuous(self) -> bool:
        """Whether these are regression targets, by scikit-learn's rule."""
        return any(isinstance(value, float) and not value.is_integer() for value in self.classes)

    def without_minus_one(self) -> Labels:
        kept = [value for value in self.classes if value not in MINUS_ONE]
        return self.recoded(kept)

    def recoded(self, classes: list[Any]) -> Labels:
        """The same labels as indices into `classes`; those that it lacks become unknown."""
        index = {value: code for code, value in enumerate(classes)}
        renamed = np.array([*(index.get(value, UNKNOWN) for value in self.classes), UNKNOWN])
        return Labels(classes, renamed[self.codes])

    def class_array(self) -> Array:
        return np.array(self.classes)

    def indicators(self) -> Array:
        return (self.codes[:, None] == np.arange(len(self.classes))).astype(np.float64)


def _plain(value: Any) -> Any:
    """A Python scalar, or None for any kind of missing value."""
    if getattr(value, "ndim", None) == 0:
        value = value.item()
    try:
        return None if value != value else value
    except TypeError:  # pandas.NA
        return None


def label_indicators(given: Any, name: str, size: int, *, minus_one_is_class: bool) -> Array:
    """A column for each class of labels that are to be carried across a plan."""
    if given is None:
        raise ValueError(f"{name} is required")
    labels = Labels.read(given, name, size, minus_one_is_class=minus_one_is_class)
    if labels.continuous or not labels.classes:
        raise ValueError(f"{name} must hold class labels, but is continuous or all unknown")
    return labels.indicators()


def paired(source: Labels, target: Labels) -> tuple[Labels, Labels]:
    """The labels that a fit uses, coded so that equal labels have equal codes."""
    m, n = len(source.codes), len(target.codes)
    if source.continuous or target.continuous:
        nothing = Labels.read(None, "yt", n)
        return Labels.read(None, "ys", m) if source.continuous else source, nothing
    if not (source.classes and target.classes):
        return source, target
    if source.classes != [-1, 1]:
        source = source.without_minus_one()
    try:
        sorted(source.classes + target.classes)
    except TypeError:
        raise TypeError("ys and yt must hold labels of one type") from None
    classes = source.classes + [value for value in target.classes if value not in source.classes]
    return source, target.recoded(classes)


def differ(first: Array, second: Array) -> Array:
    """A mask of the pairs whose codes are both known and unequal."""
    return (first[:, None] != second) & (first[:, None] != UNKNOWN) & (second != UNKNOWN)
