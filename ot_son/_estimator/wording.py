"""The sentences that both estimators' `describe` has."""

from __future__ import annotations

import numpy as np

from .._checks.domains import Domain, Domains
from .._checks.labels import UNKNOWN
from .._version import __version__

CITATION = (
    "The sum-of-norms framework is that of Rahbar, Panahi, Haghir Chehreghani, Dubhashi and Krim, "
    '"Recovery Bounds on Class-Based Optimal Transport: A Sum-of-Norms Regularization Framework", '
    "ICML 2023."
)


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
