"""The arguments that loosen the marginals: `reg_m`, `unbalanced` and `m`."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._types import Array
from .options import number, pair


@dataclass(frozen=True)
class Relaxation:
    """By default, both marginals are exact."""

    penalties: tuple[float, float] = (math.inf, math.inf)  # on the source and the target
    divergence: str = "L2"  # or "KL"
    mass: float | None = None  # that a partial plan moves
    # The estimators' penalties are free of the data's units. `in_cost_units` converts them.
    unit_free: bool = False
    name: str = "reg_m"  # of the argument that set the penalties

    @classmethod
    def checked(
        cls, reg_m: Any, unbalanced: Any = None, unbalanced_type: Any = None, m: Any = None
    ) -> Relaxation:
        given = {"unbalanced": unbalanced, "reg_m": reg_m, "m": m}
        names = [name for name, value in given.items() if value is not None]
        if len(names) > 1:
            raise ValueError(
                f"{names[0]} and {names[1]} both relax the marginals; pass one of them"
            )
        if m is not None:
            return cls(mass=number(m, "m", positive=True))
        divergence = "KL" if unbalanced_type is None else str(unbalanced_type).upper()
        if unbalanced is None:
            if reg_m is not None and unbalanced_type is not None and divergence != "L2":
                raise ValueError(
                    f"reg_m is a quadratic penalty. For unbalanced_type={unbalanced_type!r}, pass "
                    "unbalanced in its place."
                )
            return cls(_penalties(reg_m, "reg_m"))
        penalties = _penalties(unwrapped_penalty(unbalanced), "unbalanced")
        if min(penalties) < math.inf and divergence not in ("KL", "L2"):
            raise ValueError(
                f'unbalanced_type={unbalanced_type!r} is not available: pass "KL" or "L2", or '
                "give m to move a fixed mass"
            )
        return cls(penalties, divergence, name="unbalanced")

    @classmethod
    def of_estimator(cls, reg_m: Any) -> Relaxation:
        """A single number relaxes only the source."""
        source, target = _penalties(reg_m, "reg_m")
        return cls((source, target if np.ndim(reg_m) else math.inf), unit_free=True)

    @property
    def penalised(self) -> tuple[bool, bool]:
        return self.penalties[0] < math.inf, self.penalties[1] < math.inf

    @property
    def exact(self) -> bool:
        return self.mass is None and not any(self.penalised)

    def strictness(self, spread: float, a: Array, b: Array) -> tuple[float, float]:
        """The potentials, in units of `spread`, at which a typical source and target lose their
        mass. `a` and `b` have no zeros."""
        if self.unit_free:
            return self.penalties
        source, target = self.penalties[0] / spread, self.penalties[1] / spread
        return (
            (source, target) if self.divergence == "KL" else (source * a.mean(), target * b.mean())
        )

    def in_cost_units(self, spread: float, a: Array, b: Array) -> Relaxation:
        """Undo `strictness`, if the penalties are in its units."""
        if not self.unit_free:
            return self
        penalties = spread * self.penalties[0] / a.mean(), spread * self.penalties[1] / b.mean()
        return replace(self, penalties=penalties, unit_free=False)


EXACT = Relaxation()


def unwrapped_penalty(unbalanced: Any) -> Any:
    """POT takes a list of one number for that number."""
    listed = getattr(unbalanced, "ndim", 1) and hasattr(unbalanced, "__len__")
    return unbalanced[0] if listed and len(unbalanced) == 1 else unbalanced


def _penalties(given: Any, name: str) -> tuple[float, float]:
    if given is None:
        return math.inf, math.inf
    first, second = (number(x, name, positive=True, infinite=True) for x in pair(given, name))
    return first, second
