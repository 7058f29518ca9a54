"""A finished fit, as a paragraph for a methods section."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ._input.domains import Domain, Domains
from ._input.labels import UNKNOWN
from ._version import __version__

CITATION = (
    "The sum-of-norms framework is that of Rahbar, Panahi, Haghir Chehreghani, Dubhashi and Krim, "
    '"Recovery Bounds on Class-Based Optimal Transport: A Sum-of-Norms Regularization Framework", '
    "ICML 2023."
)

AS_GIVEN = "The features were used as given, and not standardised."
OUR_WEIGHTS = "These weights are ot_son's, and not those of the paper cited below."
SHIFTED = (
    "The source was shifted onto the target by closest pairs, and Euclidean distances were "
    "measured on at most 32 principal components."
)
SPREAD = (
    "To move the source, each target was given the class of its nearest barycentre, and each class "
    "was sent to its targets by transport without a penalty."
)

NEAREST = "each sample to its {near} nearest neighbours by angle"
BY_COST = "weighted by the squared difference of their doubly centred costs"
# What each kernel joins, on the source and on the target.
KERNELS = {
    "cost": (
        f"{NEAREST}, {BY_COST}",
        f"{NEAREST} and, with twice the total weight, to pseudo-random partners, {BY_COST}",
    ),
    "knn": (NEAREST,) * 2,
    "gaussian": ("all pairs, by a Gaussian kernel with the median distance as bandwidth",) * 2,
    "uniform": ("all pairs equally",) * 2,
}


def opening(domains: Domains, estimator: str) -> str:
    return (
        f"We transported {_samples(domains.source, 'source')} to "
        f"{_samples(domains.target, 'target')}, using {estimator} of ot_son {__version__}."
    )


def _samples(domain: Domain, side: str) -> str:
    known = domain.codes[domain.codes != UNKNOWN]
    labels = f"{len(known)} labelled, in {len(np.unique(known))} classes"
    masses = "unequal" if np.ptp(domain.masses) else "equal"
    return (
        f"{len(domain)} {side} samples ({labels if len(known) else 'no labels'}; {masses} masses)"
    )


def describe(
    model: Any,
    whole: Domains,
    domains: Domains,
    neighbours: tuple[int, int],
    given_graphs: tuple[bool, bool],
    log: dict[str, Any],
) -> str:
    """Describe a `SONTransport` that has just been fitted, so its parameters are the fit's."""
    sentences = [opening(whole, "SONTransport")]
    if model.rank is not None:
        sentences.append(_cells(len(domains.source), len(domains.target)))
    sentences.append(_costs(model, domains))
    if model.two_stage == "classes":
        sentences += [
            "No penalty was put on this plan. The unlabelled targets' classes were predicted by "
            "the method of SONClassTransport, each class was sent to its targets by exact "
            "transport, and its surplus was spread evenly over the targets that lacked mass.",
            f"The transports within classes had certified relative duality gaps of at most "
            f"{model.gap_:.1e}, which say nothing of the prediction.",
        ]
    else:
        sentences += [
            "The problem was to minimise <M, X> + reg (sum R[i,k] |row_i - row_k| + sum S[j,l] "
            f"|column_j - column_l|) over the plans X >= 0, {_marginals(model)}. The norms are "
            f"Euclidean, and reg = {model.reg_:.4g} is the scale of the doubly centred costs.",
            _weights(model, 0, domains.source, len(domains.target), neighbours[0], given_graphs[0]),
            _weights(model, 1, domains.target, len(domains.source), neighbours[1], given_graphs[1]),
        ]
        if model.kernel_ in ("cost", "knn") and not all(given_graphs):
            sentences.append(OUR_WEIGHTS)
        sentences.append(
            f"The {log['method']} solver reached a certified relative duality gap of "
            f"{model.gap_:.1e} in {model.n_iter_} iterations"
            + ("." if log["converged"] else ", and stopped short of its tolerance.")
        )
        if log["collapsed"]:
            sentences.append("The plan collapsed: it sends all sources alike.")
        if model.two_stage:
            solver = _name(model.two_stage) if callable(model.two_stage) else "exact transport"
            sentences.append(
                f"The mass within each matched pair of clusters was then rearranged by {solver}, "
                "which that gap does not cover."
            )
    if model.mapping == "auto" and len(domains.classes) > 1:
        sentences.append(SPREAD)
    return " ".join([*sentences, CITATION])


def _cells(sources: int, targets: int) -> str:
    return (
        f"The source was cut into {sources} cells and the target into {targets}, by halving along "
        "main axes, and each block of the plan between their means was spread evenly. What "
        "follows, the gap included, is about that problem between the cells."
    )


def describe_clusters(
    model: Any, domains: Domains, cells: tuple[int, ...] | None, log: dict[str, Any]
) -> str:
    """Describe a `SONCoclustering` that has just been fitted."""
    chosen = "as given" if model.n_clusters != "auto" else "chosen from the spectrum"
    sentences = [
        f"We clustered {len(domains.source)} source samples and {len(domains.target)} target "
        f"samples together, without labels, using SONCoclustering of ot_son {__version__}.",
    ]
    if cells:
        sentences.append(_cells(*cells))
    if model.metric != "precomputed":
        sentences.append(SHIFTED)
    sentences += [
        f"The costs were {_metric(model.metric)}, scaled to unit spread and less their row and "
        f"column minima. The plan had a sum-of-norms penalty of strength {model.strength:g} on the "
        f"graph of each sample's {model.n_neighbors} nearest neighbours, and both marginals "
        f"relaxed at reg_m = {model.reg_m:g}.{_features(model.metric)}",
        OUR_WEIGHTS,
        f"It was solved to a certified relative duality gap of {model.gap_:.1e}"
        f"{'' if log['converged'] else ', short of its tolerance'}, which says nothing of the "
        "clusters.",
        "The plan and both neighbour graphs formed one graph, whose edges faded with distance, and "
        "Ward's method on the eigenvectors of its normalised Laplacian gave the "
        f"clusters. Their number was {model.n_clusters_} ({chosen}), with "
        f"{len(model.source_only_)} in the source alone and {len(model.target_only_)} in the "
        "target alone.",
    ]
    return " ".join([*sentences, CITATION])


def _name(function: Any) -> str:
    return f"the function {getattr(function, '__name__', type(function).__name__)}"


def _metric(metric: Any) -> str:
    if callable(metric):
        return f"given by {_name(metric)}"
    known = {"precomputed": "precomputed", "sqeuclidean": "squared Euclidean distances"}
    return known.get(metric, f"{metric} distances")


def _costs(model: Any, domains: Domains) -> str:
    text = _metric(model.metric)
    if model.norm:
        text += f', under POT\'s normalisation "{model.norm}"'
    if domains.classes and (domains.target.codes != UNKNOWN).any():
        limit = f"cost {model.limit_max_:.4g}" if model.limit_max_ < math.inf else "were forbidden"
        text += f", and moves between different known classes {limit}"
    return f"The costs M were {text}." + _features(model.metric)


def _features(metric: Any) -> str:
    return "" if metric == "precomputed" else f" {AS_GIVEN}"


def _marginals(model: Any) -> str:
    if model.reg_m_ is None:
        return "with exact marginals"
    return "with " + " and ".join(
        f"an exact {side} marginal"
        if penalty == math.inf
        else f"{penalty / 2:.4g} times the squared error of the {side} marginal added"
        for side, penalty in zip(("source", "target"), model.reg_m_, strict=True)
    )


def _weights(model: Any, side: int, own: Domain, others: int, near: int, given: bool) -> str:
    matrix, name, parameter = (("R", "source", "reg_src"), ("S", "target", "reg_tgt"))[side]
    strength, kernel = getattr(model, f"{parameter}_"), model.kernel_
    value = f"{parameter} = {strength:.4g}"
    if isinstance(getattr(model, parameter), str):
        value += ", by the automatic rule"
    if not strength:
        return f"The {name} had no penalty ({value})."
    if given:
        edges = "the pairs of a given graph"
    elif callable(kernel):
        edges = f"pairs by {_name(kernel)}"
    else:
        edges = f'{KERNELS[kernel][side].format(near=min(near, len(own) - 1))} (kernel "{kernel}")'
    if own.codes.max() != UNKNOWN:
        edges += ", but never two of different known classes"
    return (
        f"On the {name}, {matrix} joined {edges}; its mean row sum was {parameter} times "
        f"sqrt({others}), with {value}."
    )
