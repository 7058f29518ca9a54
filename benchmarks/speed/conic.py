"""General-purpose conic solvers on the same problem, at their loosest sufficient tolerance."""

from __future__ import annotations

import math
import warnings

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from .workloads import Workload

TOLERANCE_NAMES = {
    "SCS": ("eps_abs", "eps_rel"),
    "CLARABEL": ("tol_gap_abs", "tol_gap_rel", "tol_feas"),
}


def _model(work: Workload) -> tuple[cp.Problem, cp.Variable]:
    """The problem in a variable whose entries average 1, which both solvers need."""
    m, n = work.M.shape
    X = cp.Variable((m, n), nonneg=True)
    reduced = work.M - work.M.min(axis=1, keepdims=True)
    objective = cp.sum(cp.multiply(reduced - reduced.min(axis=0), X))
    for weights, lines in ((work.R, X), (work.S, X.T)):
        edges, eye = sp.triu(weights + weights.T, 1).tocoo(), sp.eye(lines.shape[0], format="csr")
        objective += edges.data @ cp.norm((eye[edges.row] - eye[edges.col]) @ lines, axis=1)
    return cp.Problem(cp.Minimize(objective), [X.sum(axis=1) == n, X.sum(axis=0) == m]), X


def seconds_to(work: Workload, solver: str, accuracy: float) -> float:
    """The solver's own time to a plan within `accuracy` of the optimum, as the gap measures it.

    CVXPY's modelling, and the scaling of the plan onto its marginals, are not counted.
    """
    reference = work.son(stopThr=accuracy / 1000)
    best = (reference["value"] - reference["floor"]) * work.M.size
    problem, X = _model(work)
    for tolerance in 10 ** -np.arange(2, 9, 0.5):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            settings = dict.fromkeys(TOLERANCE_NAMES[solver], tolerance)
            problem.solve(solver, warm_start=False, **settings)
        plan = np.maximum(X.value, 1e-12)
        for _ in range(1000):
            plan /= plan.mean(axis=0)
            plan /= plan.mean(axis=1, keepdims=True)
        X.value = plan
        if abs(problem.objective.value - best) <= accuracy * best:
            return problem.solver_stats.solve_time + (problem.solver_stats.setup_time or 0)
    return math.inf
