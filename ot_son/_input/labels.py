"""Class labels of any type, as integer codes with -1 for unknown."""

from __future__ import annotations

import datetime
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._machine.console import warn
from .._types import Array
from .arrays import real_array
from .backends import to_numpy
from .frames import LISTED, place

UNKNOWN = -1
# A list that mixes strings with -1 reaches us as strings.
MINUS_ONE = frozenset((-1, "-1", b"-1"))
HOW_TO_MARK = "Mark unknown labels with None or NaN."
HOW_TO_CARRY = "Numbers need not enter the fit: transform_values carries them through the plan."
# Numbers look like regression targets if more than so many differ, and this share of those is lone.
MANY_CLASSES, LONE_SHARE = 20, 0.25


@dataclass(frozen=True)
class Labels:
    classes: list[Any]  # sorted
    codes: Array

    @classmethod
    def unknown(cls, size: int) -> Labels:
        return cls([], np.full(size, UNKNOWN))

    @classmethod
    def read(cls, given: Any, name: str, size: int, *, minus_one_is_class: bool = True) -> Labels:
        """Read one label a sample. ``None`` and NaN are unknown, as is all of a missing `given`.

        Texts that look the same are one class, which keeps its commonest spelling.
        """
        if given is None:
            return cls.unknown(size)
        array = exact_array(given, name)
        if array.shape not in ((size,), (size, 1)):
            advice = f". {HOW_TO_CARRY}" if array.ndim == 2 and len(array) == size else ""
            raise ValueError(
                f"{name} must hold one label for each of {size} samples, "
                f"got shape {array.shape}{advice}"
            )
        array, places = array.ravel(), np.arange(size)
        if array.dtype.kind != "O":
            array, places = np.unique(array, return_inverse=True)
        values = [_plain(value) for value in scalars(array)]
        marks = {None} if minus_one_is_class else {None} | MINUS_ONE
        try:
            found = sorted(value for value in set(values) if spelling(value) not in marks)
        except TypeError:
            raise TypeError(
                f"{name} must hold labels of one type that can be sorted, "
                f"but has {_one_of_each_type(values)}. {HOW_TO_MARK}"
            ) from None
        index = {value: code for code, value in enumerate(found)}
        codes = np.array([index.get(value, UNKNOWN) for value in values])[places]
        if len(set(map(spelling, found))) == len(found):
            return cls(found, codes)
        rarest_first = np.argsort(-np.bincount(codes + 1)[1:], kind="stable")[::-1]
        commonest = {spelling(found[code]): found[code] for code in rarest_first}
        return cls(found, codes).recoded(sorted(commonest.values()))

    @property
    def fractions(self) -> list[float]:
        return [x for x in self.classes if isinstance(x, float) and not x.is_integer()]

    def recoded(self, classes: list[Any]) -> Labels:
        """The same labels as indices into `classes`; those that it lacks become unknown."""
        return Labels(classes, np.array([*codes_of(self.classes, classes), UNKNOWN])[self.codes])

    def outside(self, classes: list[Any]) -> list[Any]:
        """Its classes that are not among `classes`."""
        codes = codes_of(self.classes, classes)
        return [value for value, code in zip(self.classes, codes, strict=True) if code == UNKNOWN]

    def require_shared(self, classes: list[Any], name: str, other: str) -> None:
        if self.outside(classes) == self.classes:
            raise ValueError(
                f"{name} shares no class with {other}: it has {self.classes[:LISTED]}, where "
                f"{other} has {classes[:LISTED]}"
            )

    def indicators(self) -> Array:
        return (self.codes[:, None] == np.arange(len(self.classes))).astype(np.float64)


def has_minus_one(classes: list[Any]) -> bool:
    return not MINUS_ONE.isdisjoint(map(spelling, classes))


def classes_or_none(given: Any, name: str, size: int, *, minus_one_is_class: bool) -> Labels | None:
    """Read class labels. Return None for regression targets, which have fractional parts.

    Those can have several columns. A single fraction among whole numbers could be either kind.
    """
    array = None if given is None else exact_array(given, name)
    if array is not None and array.ndim == 2 and len(array) == size and array.shape[1] > 1:
        cells = Labels.read(array.ravel(), name, array.size, minus_one_is_class=minus_one_is_class)
        if cells.fractions or not cells.classes:
            return None if cells.fractions else Labels.unknown(size)
    labels = Labels.read(array, name, size, minus_one_is_class=minus_one_is_class)
    if len(fractions := labels.fractions) == 1 and len(labels.classes) > 2:
        raise ValueError(
            f"{name} holds whole numbers, but for the value {fractions[0]!r}, so it could be "
            f"classes or regression targets. Correct that value, or pass classes as strings. "
            f"{HOW_TO_CARRY}"
        )
    return None if fractions else labels


def read_values(given: Any, name: str, size: int) -> Array:
    """Read a number, or a row of numbers, for each sample. Unknown ones become NaN."""
    array = exact_array(given, name)
    if array.ndim not in (1, 2) or len(array) != size:
        raise ValueError(
            f"{name} must hold a number or a row for each of {size} samples, "
            f"got shape {array.shape}"
        )
    if array.dtype.kind == "O":
        array = np.vectorize(_plain, [object])(array)
    values = real_array(array, name, array.ndim).astype(np.float64)
    if np.isinf(values).any():
        raise ValueError(f"{name} contains infinity, {place(given, np.isinf(values))}")
    return values


def exact_array(given: Any, name: str) -> Array:
    """`given` as an array, in which a missing value has not turned integers into floats."""
    if hasattr(given, "iloc") and given.shape[1:] == (1,):
        given = given.iloc[:, 0]
    if hasattr(given, "factorize") and np.any(given.isna()) and given.dtype.kind not in "fmM":
        codes, values = given.factorize()  # pandas
        return np.array([*values, None], object)[codes]
    if hasattr(given, "null_count") and hasattr(given, "to_list"):  # polars
        given = given.to_list()
    elif hasattr(given, "null_count") and hasattr(given, "to_pylist"):  # Arrow
        given = given.to_pylist()
    elif np.ma.is_masked(given):
        given = given.tolist()
    # NumPy would write a NaN among strings as "nan".
    array = np.array(given, object) if isinstance(given, Sequence) else to_numpy(given, name)
    return array.astype(object) if array.dtype.kind == "T" else array  # StringDType


def spelling(label: Any) -> Any:
    """Return one form for all the texts that look the same. Anything else passes as it is."""
    if isinstance(label, bytes):
        return b" ".join(label.split())
    if not isinstance(label, str):
        return label
    visible = "".join(char for char in label if unicodedata.category(char) != "Cf")
    return " ".join(unicodedata.normalize("NFC", visible).split())


def folded(name: Any) -> Any:
    """Return the `spelling` in lower case."""
    return spelling(name).lower() if isinstance(name, (str, bytes)) else name


def scalars(array: Array) -> list[Any]:
    """As ``tolist``, which would turn nanosecond dates into integers."""
    return list(array) if array.dtype.kind in "mM" else array.tolist()


def class_array(classes: list[Any]) -> Array:
    array = np.array(classes)
    rounded = array.dtype.kind == "f" and array.tolist() != classes  # integers beyond int64
    return np.array(classes, object) if rounded else array


def codes_of(values: list[Any], classes: list[Any]) -> list[int]:
    """The place of each value in `classes`, or UNKNOWN."""
    index = {_comparable(value): code for code, value in enumerate(classes)}
    return [index.get(_comparable(value), UNKNOWN) for value in values]


def _comparable(value: Any) -> Any:
    """A date or a duration in nanoseconds: equal ones of different types need not hash alike."""
    if hasattr(value, "asm8"):  # pandas
        value = value.asm8
    elif isinstance(value, datetime.timedelta):
        value = np.timedelta64(value)
    elif isinstance(value, datetime.date) and getattr(value, "tzinfo", None) is None:
        value = np.datetime64(value)
    if not isinstance(value, (np.datetime64, np.timedelta64)) or np.isnat(value):
        return spelling(value)
    seconds = value.astype(f"{value.dtype.kind}8[s]")
    return 10**9 * int(seconds.astype(np.int64)) + int((value - seconds) / np.timedelta64(1, "ns"))


def _plain(value: Any) -> Any:
    """A Python scalar or a NumPy date, or None for any kind of missing value."""
    if getattr(value, "ndim", None) == 0 and not isinstance(value, (np.datetime64, np.timedelta64)):
        value = value.item()
    try:
        return None if value != value else value
    except TypeError:  # pandas.NA
        return None


def _one_of_each_type(values: list[Any]) -> str:
    examples = {type(value): value for value in reversed(values) if value is not None}
    return " and ".join(map(repr, reversed(examples.values())))


def paired(ys: Any, yt: Any, m: int, n: int, names: tuple[str, str]) -> tuple[Labels, Labels]:
    """Read the labels of a fit, and give equal labels equal codes. Regression gives no classes."""
    source_name, target_name = names
    source = classes_or_none(ys, source_name, m, minus_one_is_class=True)
    shared = source is not None and has_minus_one(source.classes)
    target = classes_or_none(yt, target_name, n, minus_one_is_class=shared)
    if target is None and source and source.classes:
        raise ValueError(
            f"{target_name} holds regression targets, but {source_name} holds classes. "
            f"{HOW_TO_CARRY}"
        )
    if source is None or target is None:
        return Labels.unknown(m), Labels.unknown(n)
    if has_minus_one(target.classes) and UNKNOWN not in target.codes:
        if len(target.classes) > 1:
            raise ValueError(
                f"{target_name} holds -1, which could be the class -1 of {source_name}, or mark "
                f"unknown labels. {HOW_TO_MARK} If all are known, give that class another name."
            )
        target = Labels.unknown(n)  # which is how POT and skada write that none is known
    warn_of_minus_one(source, source_name)
    warn_of_regression(source, source_name)
    if not source.classes:
        return source, target
    return source, target.recoded(with_target_classes(source.classes, target, names))


def with_target_classes(
    classes: list[Any], target: Labels, names: tuple[str, str] = ("ys", "yt")
) -> list[Any]:
    """Return the source's `classes`, and then those that only the target has."""
    others = target.outside(classes)
    try:
        sorted(classes + others)
    except TypeError:
        raise TypeError(
            f"{' and '.join(names)} must hold labels of one type, "
            f"but have {_one_of_each_type(classes + others)}. {HOW_TO_MARK}"
        ) from None
    warn_of_spellings(classes + others, " or ".join(names) if others else names[0])
    return classes + others


def warn_of_spellings(classes: list[Any], name: str) -> None:
    if "nan" in set(classes):
        warn(f"{name} has the text 'nan', which is taken for a class. {HOW_TO_MARK}")
    first: dict[Any, Any] = {}
    for value in classes:
        if (other := first.setdefault(folded(value), value)) is not value:
            return warn(
                f"{name} has the labels {other!r} and {value!r}, which differ only in case. "
                "They are taken for two classes."
            )


def warn_of_minus_one(source: Labels, name: str) -> None:
    """scikit-learn marks unlabelled samples with -1, which is a class in `ys`, as in POT."""
    others = [value for value in source.classes if value not in MINUS_ONE]
    signed = others == [1] or any(isinstance(v, (int, float)) and v < 0 for v in others)
    if 0 < len(others) < len(source.classes) and not signed:
        warn(f"-1 in {name} is taken for a class. {HOW_TO_MARK}")


def warn_of_regression(source: Labels, name: str) -> None:
    """Whole-number regression targets pass for classes, many of which have a single sample."""
    sizes = np.bincount(source.codes + 1)[1:]
    numbers = all(isinstance(value, (int, float)) for value in source.classes)
    if numbers and len(sizes) > MANY_CLASSES and np.mean(sizes == 1) >= LONE_SHARE:
        warn(
            f"{name} looks like regression targets, but its whole numbers are taken for "
            f"{len(sizes)} classes of {sizes.sum()} samples. For the label-free fit, use "
            f"SONTransport and leave {name} out. {HOW_TO_CARRY} If they are classes, pass them as "
            "strings to silence this."
        )


def differ(first: Array, second: Array) -> Array:
    """A mask of the pairs whose codes are both known and unequal."""
    return (first[:, None] != second) & (first[:, None] != UNKNOWN) & (second != UNKNOWN)
