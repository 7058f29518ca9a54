"""A finished fit of `SONClassTransport`, as a paragraph for a methods section."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._description import AS_GIVEN, CITATION, opening
from .._input.domains import Domains
from .constants import Constants
from .costs import ClassCosts
from .fitted import Fitted

MOVES = {None: "not aligned", "shift": "shifted", "rotation": "rotated and shifted"}


def describe(
    model: Any, domains: Domains, fitted: Fitted, alignments: list[str | None], log: dict[str, Any]
) -> str:
    """`model` has just been fitted, so its parameters are those of the fit."""
    found, constants = fitted.found, Constants()
    costs, moves = found.model, []
    for name, linear in zip(alignments, found.space.linears, strict=True):
        scale = np.linalg.norm(linear[0])
        moves.append(MOVES[name] + ("" if np.isclose(scale, 1) else f" at a scale of {scale:.3g}"))
    sources = "source was" if len(moves) == 1 else f"{len(moves)} sources were, in order:"
    classifier = "" if costs.classifier is None else f", with a {type(costs.classifier).__name__}"
    if model.reg_m_ is None:
        held = "the source's" if isinstance(model.proportions, str) else "given values"
        shares = f"held at {held}"
    else:
        shares = "left free"
    prior = f", under an estimated prior whose log-odds spanned {np.ptp(costs.log_prior):.2g}"
    penalty = (
        f"a sum-of-norms penalty of strength {found.strength:.3g} on the graph of each target's "
        f"{min(found.neighbours, len(found.active) - 1)} nearest neighbours"
    )
    sentences = [
        opening(domains, "SONClassTransport"),
        "The features were standardised, since their units seemed to differ."
        if found.space.standardised
        else AS_GIVEN,
        f"Both were embedded on {len(costs.centre)} joint principal components, and the {sources} "
        f"{'; '.join(moves)} (align={model.align!r}).",
        f"A class's cost was its log-odds against the likeliest, from the distances to the class "
        f"means and to the nearest sources{classifier}, weighted by their held-out log-loss, and "
        "from a Laplacian-regularised kernel ridge regression (Belkin et al. 2006) on "
        f"{len(costs.codes)} sources and {len(costs.landmarks) - len(costs.codes)} "
        f"targets, which had {constants.blend:.0%} of the distances' margin.",
        "The regression and the plan were updated in turn, to match each class's mean between the "
        f"domains (Long et al. 2014){prior if costs.log_prior.any() else ''}.",
        *_correction(costs),
        f"The plan between classes and targets had its class shares {shares}, and "
        f"{penalty if found.strength else 'no penalty'}.",
        f"It was solved to a certified relative duality gap of {model.gap_:.1e} in {model.n_iter_} "
        f"iterations{'' if log['converged'] else ', short of its tolerance'}; that gap says "
        "nothing of the costs, or of the transport within each class.",
    ]
    if "part_gaps" in log:
        sentences.append(
            f"The target was cut into {len(log['part_gaps'])} parts, without edges between them."
        )
    if model.reject:
        sentences.append(f"{model.rejected_.sum()} targets were rejected as of no known class.")
    return " ".join([*sentences, CITATION])


def _correction(costs: ClassCosts) -> list[str]:
    if costs.correction is None:
        return []
    reach = ", near each label only, as they were not taken for a fair sample"
    return [
        "The resulting probabilities were corrected by Gaussian process regression of their "
        f"residuals on {len(costs.correction.coefficients)} labelled targets"
        f"{reach if costs.correction.local else ''}. Every labelled target was held to its class."
    ]
