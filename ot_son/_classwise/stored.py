"""A fit as nested dicts of arrays and numbers, which name no class of ours.

That is format 6, whose keys KEYS spells out. Changing one needs a new format, and a migration in
`old_formats`. Nothing is fitted on opening. Embedded samples are stored as their rows, and go
through the stored linear maps again.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from .._geometry.embedding import Embedding
from .._input.backends import dense
from .correction import Correction, Kernel
from .costs import ClassCosts
from .fit import Labelling
from .fitted import Fitted
from .novelty import Novelty
from .parts import FittedInParts
from .space import Space

FORMAT = 6
FIT_KEYS = (
    "Xs Xt classes source_codes source_shares source_masses target_masses found may_reject codes "
    "idle_probabilities askable bounded_maps"
)
KEYS = {
    Fitted: FIT_KEYS,
    FittedInParts: f"{FIT_KEYS} target_codes target_novelty target_prints target_shares "
    "sample_rows first_hash",
    Labelling: "space active rejected costs graph plan potentials model source_rows target_rows "
    "novelty_rows neighbours strength",
    ClassCosts: "centre height whitening means landmark_rows codes gamma coefficients weights "
    "classifier classifier_shares log_prior unit correction",
    Correction: "kernel coefficients local local_rate",
    Kernel: "points probabilities length",
    Novelty: "coverage floor smoothed together alone",
    Space: "embedding sizes linears offsets",
    Embedding: "columns origin basis centre",
}


def packed(fitted: Fitted) -> dict[str, Any]:
    """Of what is built on first use, the novelty's model is kept, and the coupling if it exists."""
    state, novelty = plain(fitted), plain(fitted.predictor.novelty_scores)
    state["found"]["plan"] = plain(sp.csr_matrix(fitted.found.plan))
    state["found"]["graph"] = plain(sp.triu(fitted.found.graph, format="csr"))
    return state | {"novelty": novelty, "coupling": plain(vars(fitted).get("coupling"))}


def unpacked(state: dict[str, Any], kind: type[Fitted]) -> Fitted:
    state = dict(state)
    found, novelty = solved_problem(state.pop("found")), state.pop("novelty")
    space, model, Xt = found["space"], found["model"], matrix(state["Xt"])
    Zs = space.sources(matrix(state["Xs"]), found["source_rows"])
    landmarks = np.r_[Zs, space.embedding(Xt[found["target_rows"]])][model["landmark_rows"]]
    if correction := model["correction"]:
        correction = Correction(**correction | {"kernel": Kernel(**correction["kernel"])})
    found["model"] = ClassCosts(**model | {"correction": correction}, landmarks=landmarks)
    fitted = fit_of(kind, state, Labelling(**found))
    Zt = space.embedding(Xt[found["novelty_rows"]])
    fitted.predictor.novelty_scores = Novelty(Zs, Zt, **novelty)
    return fitted


def solved_problem(found: dict[str, Any]) -> dict[str, Any]:
    """The stored fields of a `Labelling`, with its space and its whole graph."""
    half, space = matrix(found["graph"]), found["space"]
    space = Space(**space | {"embedding": Embedding(**space["embedding"])})
    return found | {"space": space, "graph": half + half.T, "plan": dense(matrix(found["plan"]))}


def fit_of(kind: type[Fitted], state: dict[str, Any], found: Labelling) -> Fitted:
    state = state | {side: matrix(state[side]) for side in ("Xs", "Xt")}
    coupling = state.pop("coupling")
    fitted = kind(**state, found=found)
    if coupling is not None:
        fitted.coupling = matrix(coupling)
    return fitted


def plain(value: Any) -> Any:
    if sp.issparse(value):
        return {name: getattr(value, name) for name in ("data", "indices", "indptr", "shape")}
    if type(value) in KEYS:
        return {key: plain(getattr(value, key)) for key in KEYS[type(value)].split()}
    return value


def matrix(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    return sp.csr_matrix((value["data"], value["indices"], value["indptr"]), value["shape"])
