"""Our estimators, and the class-level model with a constant changed."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from ot_son import SONClassTransport
from ot_son._checks.arrays import Array
from ot_son._classwise.constants import Constants

from .. import methods
from ..methods import Guess, Method


def varied(Xs: Array, ys: Array, Xt: Array, **constants: Any) -> Guess:
    model = SONClassTransport()
    model._constants = replace(Constants(), **constants)
    return Guess(labels=model.fit(Xs, ys, Xt).labels_)


OURS = {
    "SONClassTransport": Method(methods.son_class),
    "SONClassTransport without the penalty": Method(methods.son_class, [{"strength": 0}]),
    "SONTransport": Method(methods.son),
    "SONTransport by class": Method(methods.son, [{"two_stage": "classes"}]),
}
VARIATIONS = [
    {name: factor * getattr(Constants(), name)}
    for name in ("strength", "shrinkage", "drift", "pooling", "concentration")
    for factor in (0.5, 2)
]
