"""Open a `SONClassTransport` of an older format. Format 1 is first rewritten as format 2.

The results of stored fits rest on this arithmetic, so it must not change.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from types import SimpleNamespace
from typing import Any, ClassVar

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.special import softmax

from .._geometry.distances import lifted, slices, squared_distances, squared_norms
from .._geometry.neighbours import nearest_k
from .._input.domains import Domain
from .._input.labels import UNKNOWN
from .._mapping.barycentres import class_means
from .._types import Array, Features
from . import stored
from .class_mix import unit_rows, whitening, within_class_covariance
from .classifier import classifier_scores
from .fit import Labelling
from .fitted import Fitted
from .sampling import Subsample, stratified

# The constants of that model, which are part of the format.
CUT, FREE_DEVIATIONS, MOST_DEVIATIONS, SOFTNESS, NOVELTY_NEIGHBOURS = 3, 3, 10, 0.1, 8

# The constants of those models, which are part of the format.
LANDMARKS, ADDED_VARIANCE, SHARPNESS, RIDGE = 1000, 3, 1.5, 0.1


@dataclass
class Format1Fit(Fitted):
    learnt: dict[str, Any]
    exact_parts: ClassVar[int] = 1 << 13

    @cached_property
    def predictor(self) -> Any:
        return Format1Predictor(self.found, self.learnt)


class Format1Predictor:
    """Stands in for `Predictor`. `stored` has the fields of the old classes, under their names."""

    def __init__(self, found: Labelling, stored: dict[str, Any]) -> None:
        self.found, self.stored = found, stored

    def prepare(self) -> None:
        """Everything is stored."""

    def novelty(self, X: Features) -> Array:
        raise AttributeError("novelty_ is not in a fit that ot_son 0.3 or older made; fit again")

    def rejects(self, X: Features) -> Array:
        model = self.stored["novelty"]
        Z, sources = self.found.space.embedding(X) @ model["whiten"], model["witnesses"]
        squares = nearest_k(Z, sources, min(NOVELTY_NEIGHBOURS, len(sources)))[1]
        return np.sqrt(squares.mean(axis=1)) > model["limit"] + 1e-6

    def fitted_probabilities(self) -> Array:
        return (self.found.plan / self.found.plan.sum(axis=0)).T

    def probabilities(self, X: Features) -> Array:
        view, targets = self.stored["view"], self.stored["witnesses"]
        Z = lifted(self.found.space.embedding(X) - view["centre"], view["height"])
        Z = unit_rows(Z @ view["whiten"])
        near = nearest_k(Z, targets, min(self.stored["neighbours"], len(targets)))[0]
        weights = 1 / np.sqrt(np.arange(1, near.shape[1] + 1))
        blocks = slices(len(Z), 4 * len(self.stored["costs"]["anchors"]))
        costs = np.concatenate([self._costs(Z[rows]) for rows in blocks]) - self.found.potentials
        for partners, weight in zip(near.T, weights / weights.sum(), strict=True):
            costs -= weight * self.stored["testimony"][partners]
        return softmax(-costs / SOFTNESS, axis=1)

    def _costs(self, Z: Array) -> Array:
        model = self.stored["costs"]
        kernel = np.exp(np.minimum(model["sharpness"] * (Z @ model["anchors"].T - 1), 0))
        pairs = zip(model["means"], model["shapes"], strict=True)
        deviations = np.sqrt([squared_norms((Z - mean) @ shape) for mean, shape in pairs])
        each = np.stack([-model["means"] @ Z.T, -(kernel @ model["coefficients"]).T, deviations])
        each -= each.min(axis=1, keepdims=True)
        total = np.tensordot(model["says"] / model["margins"][:3], each, 1)
        total = np.minimum((total - total.min(axis=0)) / model["margins"][3], CUT)
        return (total + np.clip(each[2] - FREE_DEVIATIONS, 0, MOST_DEVIATIONS)).T


class Format2Costs:
    """Stands in for `ClassCosts`: class means, Gaussians, a kernel regression and the nearest."""

    def __init__(self, parameters: dict[str, Any], source: Domain, target: Domain) -> None:
        self.stored = stored = SimpleNamespace(**parameters)
        self.unit = stored.unit * stored.reliability  # its probabilities were flatter
        known, count, drift = target.codes != UNKNOWN, len(stored.moves), stored.drift
        moved = self._on_sphere(source.X) + stored.moves[source.codes]
        U = np.r_[moved, self._on_sphere(target.X[known])]
        codes = np.r_[source.codes, target.codes[known]]
        masses = np.r_[source.masses, np.full(known.sum(), source.masses.mean())]
        covariance = within_class_covariance(Domain(U, codes, masses))
        if drift.any():
            covariance += drift.T @ drift * min(covariance.trace() / np.sum(drift**2), 1)
        self.whitening = whitening(covariance, stored.shrinkage)

        W = unit_rows(U @ self.whitening)
        self.means = class_means(W, codes, count, masses)
        residuals = W - self.means[codes]
        added = ADDED_VARIANCE * max(np.mean(residuals**2), 1e-14) * np.eye(W.shape[1])
        members = (residuals[codes == k] for k in range(count))
        roots = (np.linalg.cholesky(part.T @ part / len(part) + added) for part in members)
        self.precisions = [np.linalg.inv(root).T for root in roots]

        rows = stratified(codes, LANDMARKS)
        self.landmarks, self.codes, sizes = W[rows], codes[rows], np.bincount(codes[rows])
        self.sharpness = SHARPNESS / max(float(self.landmarks.var(axis=0).sum()), 1e-10)
        kernel = np.exp(-self.sharpness / 2 * squared_distances(self.landmarks, self.landmarks))
        kernel += np.diag(RIDGE * (sizes / sizes.mean())[self.codes])
        wanted = np.eye(count)[self.codes] - 1 / count
        self.coefficients = scipy.linalg.cho_solve(scipy.linalg.cho_factor(kernel), wanted)

    def _on_sphere(self, Z: Array) -> Array:
        return lifted(Z - self.stored.centre, self.stored.height)

    def whitened(self, Z: Array) -> Array:
        return unit_rows(self._on_sphere(Z) @ self.whitening)

    def _scores(self, W: Array) -> list[Array]:
        squares = squared_distances(W, self.landmarks)
        pairs = zip(self.means, self.precisions, strict=True)
        nearest = [squares[:, self.codes == k].min(axis=1) for k in range(len(self.means))]
        return [
            2 * W @ self.means.T - squared_norms(self.means),
            -np.sqrt([squared_norms((W - mean) @ factor) for mean, factor in pairs]).T,
            np.exp(-self.sharpness / 2 * squares) @ self.coefficients,
            -np.sqrt(np.maximum(nearest, 1e-12)).T,
        ]

    def __call__(self, Z: Array, X: Features, rows: Array) -> Array:
        stored, W = self.stored, self.whitened(Z)
        parts = (self._scores(W[part]) for part in slices(len(W), len(self.landmarks)))
        logs = np.concatenate([np.tensordot(stored.model_weights[:4], part, 1) for part in parts])
        if stored.classifier is not None:
            scores = classifier_scores(stored.classifier, X[rows], stored.classifier_shares)
            logs += stored.model_weights[-1] * scores
        logs = (logs + stored.log_prior).T
        return (logs.max(axis=0) - logs) / stored.unit


class Format1Object:
    """Receives the fields of any private class that a pickle of format 1 names."""


def migrated(old: Any, version: int, kind: type[Fitted]) -> dict[str, Any]:
    """Return the estimator's attributes that hold the fit."""
    old = as_format_2(old) if version == 1 else old
    # Before format 4 there was no record of what was labelled, and no correction.
    state = {"askable": None, "bounded_maps": False} | old
    if kind is not Fitted:
        state = {"sample_rows": None, "first_hash": True} | state
    if version < 3:
        return {"_fitted": from_format_2(state, kind), "_as_stored": old, "_format": 2}
    model = old["found"]["model"]
    correction = (
        model.get("correction") and {"local": False, "local_rate": 15} | model["correction"]
    )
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
