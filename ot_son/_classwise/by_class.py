"""The plan of ``two_stage="classes"``: exact transport within each class, and an even surplus."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from .._geometry.costs import padded, with_mass
from .._geometry.distances import nearest
from .._input.domains import Domain, Domains
from .._input.labels import UNKNOWN
from .._input.options import Options
from .._solver import solve as solver
from .._solver.diagnosis import Solution
from .._solver.inputs import Inputs
from .._types import Array
from .fit import predicted_classes

# The gap of a transport that counts as exact.
EXACT = 1e-10
# A surplus of less than this share of the mass is rounding error.
ROUNDING = 1e-14
FORBIDDEN = (
    'two_stage="classes" cannot keep the marginals without the forbidden cells, which an infinite '
    "limit_max or cost gives. Make them finite, or use two_stage=False."
)


def plan_by_class(
    domains: Domains, costs: Array, labelling: str, options: Options
) -> tuple[Array, dict[str, Any]]:
    """Each class sends the lesser of its two masses to the targets that are predicted as it.

    The log's gap is the largest among those transports.
    """
    whole, domains = (domains.source.masses, domains.target.masses), domains.with_mass()
    source, target, costs = domains.source, domains.target, with_mass(costs, *whole)
    mine, theirs = _completed(source), predicted_classes(domains, labelling, options.threads)
    a, b = source.masses.copy(), target.masses * (source.masses.sum() / target.masses.sum())
    plan, logs = np.zeros(costs.shape), []
    for code in np.intersect1d(mine[a > 0], theirs[b > 0]):
        rows, columns = np.flatnonzero(mine == code), np.flatnonzero(theirs == code)
        mass = min(a[rows].sum(), b[columns].sum())
        sent = a[rows] * (mass / a[rows].sum())
        received = _labelled_first(b[columns], target.codes[columns] != UNKNOWN, mass)
        found = _exact(sent, received, costs[np.ix_(rows, columns)], options)
        plan[np.ix_(rows, columns)] = found.plan
        a[rows] -= sent
        b[columns] -= received
        logs.append(found.log)

    if min(a.sum(), b.sum()) > ROUNDING * source.masses.sum():
        a[a < ROUNDING * source.masses] = 0
        b[b < ROUNDING * target.masses] = 0
        if np.isinf(costs[np.ix_(a > 0, b > 0)]).any():
            raise ValueError(FORBIDDEN)
        plan += np.outer(a, b / b.sum())
    log = {
        "cost": float(costs[plan > 0] @ plan[plan > 0]),
        "gap": max((own["gap"] for own in logs), default=0.0),
        "niter": sum(own["niter"] for own in logs),
        "converged": all(own["converged"] for own in logs),
    }
    return padded(plan, *whole, 0), log


def _completed(source: Domain) -> Array:
    """A source without a label gets that of the nearest with one."""
    codes, known = source.codes.copy(), source.codes != UNKNOWN
    if not known.all():
        codes[~known] = codes[known][nearest(source.X[~known], source.X[known])]
    return codes


def _labelled_first(wanted: Array, labelled: Array, mass: float) -> Array:
    """Share out `mass`, so that another class's surplus goes to unlabelled targets if it can."""
    received, first = np.zeros(len(wanted)), min(wanted[labelled].sum(), mass)
    for part, own in ((labelled, first), (~labelled, mass - first)):
        if wanted[part].any():
            received[part] = wanted[part] * min(own / wanted[part].sum(), 1)
    return received


def _exact(a: Array, b: Array, costs: Array, options: Options) -> Solution:
    exact = replace(options, method="auto", tol=EXACT, verbose=False)
    try:
        return solver.solve(Inputs(a, b, costs, 0, 0), 0, exact, resumable=False)
    except ValueError:
        if np.isinf(costs).any():
            raise ValueError(FORBIDDEN) from None
        raise
