"""The options of a solve, validated."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .arrays import Array, choice, count, number, to_numpy

METHODS = ("auto", "stochastic", "saga", "spectral")
MAX_ITER = 100_000
TOL = 1e-4
# Totals that agree this well are equal: float32 weights get no closer.
MASS_TOLERANCE = 1.5e-6


def same_total(a: Array, b: Array) -> bool:
    """Compare relatively, or absolutely as ``ot.emd`` does."""
    return bool(abs(a.sum() - b.sum()) <= MASS_TOLERANCE * max(b.sum(), 1))


def pair(value: Any, name: str) -> tuple[Any, Any]:
    """For the source and the target. Tensors stay tensors."""
    shape = (len(value),) if isinstance(value, (list, tuple)) else to_numpy(value, name).shape
    if shape not in ((), (2,)):
        raise ValueError(f"{name} must be None, a number or a pair, got shape {shape}")
    first, second = value if shape else (value, value)
    return first, second


def relaxation(reg_m: Any, name: str = "reg_m") -> tuple[float, float]:
    """Return the penalties on the two marginals, with inf for an exact one."""
    if reg_m is None:
        return math.inf, math.inf
    first, second = (number(x, name, positive=True, infinite=True) for x in pair(reg_m, name))
    return first, second


def as_reg_m(unbalanced: Any, kind: Any, reg_m: Any) -> Any:
    """The penalty that ``ot.solve``'s two arguments ask for; `reg_m` if they ask for none."""
    if unbalanced is None:
        return reg_m
    if reg_m is not None:
        raise ValueError("unbalanced and reg_m both relax the marginals; pass one of them")
    if getattr(unbalanced, "ndim", 1) and hasattr(unbalanced, "__len__") and len(unbalanced) == 1:
        [unbalanced] = unbalanced
    if min(relaxation(unbalanced, "unbalanced")) < math.inf and str(kind).lower() != "l2":
        raise ValueError(
            f'unbalanced_type={kind!r} is not available: pass unbalanced_type="L2", which charges '
            "unbalanced / 2 times the squared errors of the marginals"
        )
    return unbalanced


def has_methods(estimator: Any, *needed: str) -> bool:
    """Whether it is an instance with those methods, and not its class."""
    return not isinstance(estimator, type) and all(hasattr(estimator, name) for name in needed)


@dataclass(frozen=True)
class Options:
    method: str
    max_iter: int
    tol: float
    threads: int | None
    seed: int
    verbose: bool
    warn: bool

    @classmethod
    def checked(
        cls, method: Any, random_state: Any, verbose: Any, warn: Any, **limits: Any
    ) -> Options:
        """`limits` are the iteration cap, tolerance and threads, under the caller's names."""
        (cap_name, cap), (tol_name, tol), (threads_name, threads) = limits.items()
        return cls(
            "auto" if method is None else choice(method, "method", METHODS),
            MAX_ITER if cap is None else count(cap, cap_name),
            TOL if tol is None else number(tol, tol_name),
            thread_count(threads, threads_name),
            _seed(random_state),
            bool(verbose),
            bool(warn),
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
