"""Check the scalar arguments, and the options of a solve."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .backends import to_numpy

METHODS = ("auto", "stochastic", "saga", "spectral", "torch")
MAX_ITER = 100_000
TOL = 1e-4


def number(value: Any, name: str, *, positive: bool = False, infinite: bool = False) -> float:
    """Return a non-negative scalar as a float."""
    array = to_numpy(value, name)
    if array.ndim or array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be a number, got {value!r}")
    result = float(array)
    if not (result > 0 if positive else result >= 0) or (math.isinf(result) and not infinite):
        kind = ("" if infinite else "finite and ") + ("positive" if positive else "non-negative")
        raise ValueError(f"{name} must be {kind}, got {value!r}")
    return result


def count(value: Any, name: str) -> int:
    """Return a positive whole number; floats such as ``1e5`` pass, as in POT."""
    result = number(value, name, positive=True)
    if not result.is_integer():
        raise ValueError(f"{name} must be a whole number, got {value!r}")
    return int(result)


def choice(value: Any, name: str, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}")
    return value


def is_auto(value: Any, name: str) -> bool:
    return isinstance(value, str) and bool(choice(value, name, ("auto",)))


def pair(value: Any, name: str) -> tuple[Any, Any]:
    """For the source and the target. Tensors stay tensors."""
    shape = (len(value),) if isinstance(value, (list, tuple)) else to_numpy(value, name).shape
    if shape not in ((), (2,)):
        raise ValueError(f"{name} must be None, a number or a pair, got shape {shape}")
    first, second = value if shape else (value, value)
    return first, second


def has_methods(estimator: Any, *needed: str) -> bool:
    """Whether it is an instance with those methods, and not its class."""
    return not isinstance(estimator, type) and all(hasattr(estimator, name) for name in needed)


@dataclass(frozen=True)
class Options:
    """The checked options of a solve."""

    method: str
    max_iter: int
    tol: float
    threads: int | None
    seed: int
    verbose: bool
    warn: bool

    @property
    def on_device(self) -> bool:
        return self.method == "torch"

    @classmethod
    def checked(
        cls, method: Any = "auto", *, max_iter: Any, tol: Any, n_threads: Any, random_state: Any,
        verbose: Any = False, warn: Any = True,
        names: Sequence[str] = ("max_iter", "tol", "n_threads"),
    ) -> Options:  # fmt: skip
        """`names` are those that the caller has for `max_iter`, `tol` and `n_threads`."""
        return cls(
            method="auto" if method is None else choice(method, "method", METHODS),
            max_iter=MAX_ITER if max_iter is None else count(max_iter, names[0]),
            tol=TOL if tol is None else number(tol, names[1]),
            threads=thread_count(n_threads, names[2]),
            seed=_seed(random_state),
            verbose=bool(verbose),
            warn=bool(warn),
        )


def thread_count(threads: Any, name: str = "n_threads") -> int | None:
    """Return the most threads to use, or None for all."""
    all_cores = threads is None or (np.isscalar(threads) and threads in ("max", -1))
    return None if all_cores else count(threads, name)


def _seed(random_state: Any) -> int:
    drawn = generator(random_state).integers(2**63)
    return int(random_state if isinstance(random_state, (int, np.integer)) else drawn)


def generator(random_state: Any) -> np.random.Generator:
    if isinstance(random_state, np.random.RandomState):
        random_state = random_state.randint(2**31)
    try:
        return np.random.default_rng(random_state)
    except (TypeError, ValueError):
        raise ValueError(
            "random_state must be None, a non-negative integer or a NumPy generator, "
            f"got {random_state!r}"
        ) from None
