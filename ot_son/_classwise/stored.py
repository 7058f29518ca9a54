"""A fit as nested dicts of arrays and numbers, which name no class of ours.

That is format 2. The keys are the fields of the classes below: a field that changes needs a new
format, and a migration here.
"""

from __future__ import annotations

from dataclasses import fields
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._geometry.embedding import Embedding
from .._geometry.sampling import Subsample
from .._lazy.fitted import FittedInParts
from .fitted import Fitted
from .labelling import Labelling, Learnt
from .learning import Parameters
from .space import Space

FORMAT = 2
OWN_CLASSES = (Fitted, Labelling, Learnt, Parameters, Space, Subsample, Embedding)


class Format1Object:
    """Receives the fields of any private class that a pickle of format 1 names."""


def packed(fitted: Fitted) -> dict[str, Any]:
    """Of what is built on first use, only the coupling is kept."""
    state = _plain(fitted)
    state["found"]["graph"] = _plain(sp.triu(fitted.found.graph, format="csr"))
    return state | {"coupling": _plain(vars(fitted).get("coupling"))}


def unpacked(state: dict[str, Any]) -> Fitted:
    state = dict(state)
    coupling, found, learnt = (state.pop(key) for key in ("coupling", "found", "learnt"))
    half, space = _matrix(found["graph"]), found["space"]
    space = Space(**space | {"embedding": Embedding(**space["embedding"])})
    found = Labelling(**found | {"space": space, "graph": half + half.T})
    if "parameters" in learnt:
        parts = {side: Subsample(**learnt[side]) for side in ("source", "target")}
        learnt = Learnt(**learnt | parts | {"parameters": Parameters(**learnt["parameters"])})
    features = {side: _matrix(state[side]) for side in ("Xs", "Xt")}
    kind = FittedInParts if "target_codes" in state else Fitted
    fitted = kind(**state | features, found=found, learnt=learnt)
    if coupling is not None:
        fitted.coupling = _matrix(coupling)
    return fitted


def from_format_1(old: Any) -> dict[str, Any]:
    """The same fit in format 2. Its old cost models stay, for `Format1Predictor`."""
    found, model = old.found, old.found.learnt
    space = {
        "embedding": vars(found.embedding),
        "sizes": old.sizes,
        "linears": np.array([start.linear for start in found.starts]),
        "offsets": np.array([start.offset for start in found.starts]),
    }
    labelling = _fields(found, "active", "rejected", "costs", "plan") | {
        "space": space,
        "graph": _plain(sp.triu(found.graph, format="csr")),
        "potentials": found.log["u"],
    }
    learnt = _fields(found, "witnesses", "testimony", "neighbours") | {
        name: part and vars(part) for name, part in vars(model).items()
    }
    return _fields(
        old, "Xs", "Xt", "classes", "source_codes", "source_shares", "source_masses",
        "target_masses", "codes",
    ) | {
        "found": labelling,
        "learnt": learnt,
        "may_reject": model.novelty is not None,
        "idle_probabilities": old.shares[old.target_masses == 0],
        "coupling": _plain(vars(old).get("coupling")),
    }  # fmt: skip


def _fields(old: Any, *names: str) -> dict[str, Any]:
    return {name: _plain(getattr(old, name)) for name in names}


def _plain(value: Any) -> Any:
    if sp.issparse(value):
        return {name: getattr(value, name) for name in ("data", "indices", "indptr", "shape")}
    if isinstance(value, OWN_CLASSES):
        return {field.name: _plain(getattr(value, field.name)) for field in fields(value)}
    return value


def _matrix(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    return sp.csr_matrix((value["data"], value["indices"], value["indptr"]), value["shape"])
