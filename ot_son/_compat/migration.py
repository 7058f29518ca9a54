"""Open a `SONClassTransport` of an older format. Format 1 is first rewritten as format 2."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from .._classwise import stored
from .._classwise.fit import Labelling
from .._classwise.fitted import Fitted
from .._geometry.sampling import Subsample
from .format1 import Format1Fit
from .format2 import Format2Costs


class Format1Object:
    """Receives the fields of any private class that a pickle of format 1 names."""


def migrated(old: Any, version: int, kind: type[Fitted]) -> dict[str, Any]:
    """Return the estimator's attributes that hold the fit."""
    old = as_format_2(old) if version == 1 else old
    # Before format 4 there was no record of what was labelled, and no correction.
    state = {"askable": None} | ({} if kind is Fitted else {"sample_rows": None}) | old
    if version < 3:
        return {"_fitted": from_format_2(state, kind), "_as_stored": old, "_format": 2}
    model = old["found"]["model"]
    correction = model.get("correction") and model["correction"] | {"local": False}
    state["found"] = old["found"] | {"model": model | {"correction": correction}}
    return {"_fitted": stored.unpacked(state, kind), "_format": stored.FORMAT}


def from_format_2(state: dict[str, Any], kind: type[Fitted]) -> Fitted:
    """Its "learnt" has the old cost models' parameters, or the models of format 1 themselves."""
    state = dict(state)
    learnt, problem = state.pop("learnt"), stored.solved_problem(state.pop("found"))
    if "parameters" not in learnt:
        rows = "source_rows", "target_rows", "novelty_rows"
        unused: dict[str, Any] = dict.fromkeys(("model", "neighbours", "strength", *rows))
        return stored.fit_of(Format1Fit, state | {"learnt": learnt}, Labelling(**problem, **unused))
    space = problem["space"]
    source, target = Subsample(**learnt["source"]), Subsample(**learnt["target"])
    model: Any = Format2Costs(
        learnt["parameters"],
        source.at(space.sources(stored.matrix(state["Xs"]), source.rows)),
        target.at(space.embedding(stored.matrix(state["Xt"])[target.rows])),
    )
    kept = {name: learnt[name] for name in ("novelty_rows", "neighbours", "strength")}
    found = Labelling(
        **problem, **kept, model=model, source_rows=source.rows, target_rows=target.rows
    )
    return stored.fit_of(kind, state, found)


def as_format_2(old: Any) -> dict[str, Any]:
    """A fit of format 1. Its cost models stay, for `Format1Predictor`."""
    found, model = old.found, old.found.learnt
    space = {
        "embedding": vars(found.embedding),
        "sizes": old.sizes,
        "linears": np.array([start.linear for start in found.starts]),
        "offsets": np.array([start.offset for start in found.starts]),
    }
    labelling = _fields(found, "active", "rejected", "costs", "plan") | {
        "space": space,
        "graph": stored.plain(sp.triu(found.graph, format="csr")),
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
        "coupling": stored.plain(vars(old).get("coupling")),
    }  # fmt: skip


def _fields(old: Any, *names: str) -> dict[str, Any]:
    return {name: stored.plain(getattr(old, name)) for name in names}
