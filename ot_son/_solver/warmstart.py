"""The warm start in a log: a dict of arrays, in the units of the solve that made it.

Format 1 holds "format", "method", "scale", "plan", "u", "v" and "step". The methods
"stochastic" and "torch" add "rows" and "columns", each with its edges' "heads", "tails", marks of
"fused" and, under "memory", their duals. From "torch", the plan and those duals are tensors.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from .._geometry.distances import squared_norms
from .._geometry.graphs import Graph
from .._input.arrays import finite_array
from .._input.backends import to_numpy
from .._input.names import in_row_order
from .._input.options import number
from .._machine.devices import beside, is_tensor
from .._types import Array
from .method import Algorithm, Start
from .problem import COSTLY, Problem
from .sweeps import Sweeps, aligned_copy, padded

FORMAT = 1


class Initial(NamedTuple):
    """``ot.solve``'s start, in the user's units. Either part may be missing."""

    plan: Array | None
    potentials: list[Array] | None

    @classmethod
    def checked(cls, plan: Any, potentials: Any, shape: Any, names: Any) -> Initial | None:
        if plan is not None:
            plan = finite_array(
                in_row_order(plan, "plan_init", *names), "plan_init", 2, signed=False
            )
            if plan.shape != shape:
                raise ValueError(f"plan_init must have shape {shape}, got {plan.shape}")
        if potentials is not None:
            name = "potentials_init"
            if not hasattr(potentials, "__len__") or len(potentials) != 2:
                raise ValueError(f"{name} must be a pair of vectors")
            sides = zip(potentials, names, strict=True)
            potentials = [finite_array(in_row_order(x, name, own), name, 1) for x, own in sides]
            if (found := tuple(map(len, potentials))) != shape:
                raise ValueError(f"{name} must have the lengths {shape}, got {found}")
        return None if plan is None and potentials is None else cls(plan, potentials)

    def with_mass(self, a: Array, b: Array) -> Initial:
        """Leave out the samples whose masses in `a` and `b` are 0."""
        plan = None if self.plan is None else self.plan[np.ix_(a > 0, b > 0)]
        given = self.potentials
        return Initial(plan, given and [given[0][a > 0], given[1][b > 0]])

    def start(self, problem: Problem) -> Start:
        """In the solver's units, and clipped to the sizes that a solution can have."""
        plan = np.outer(*problem.first_masses())
        if self.plan is not None:
            plan = np.minimum(self.plan, problem.mass) / problem.mass
        u, v = map(np.zeros, problem.shape)
        if self.potentials is not None:
            u, v = (x - s.offsets for x, s in zip(self.potentials, problem.sides, strict=True))
            shift, reach = np.median(u) * problem.balanced, COSTLY * problem.scale
            u, v = (np.clip(x, -reach, reach) / problem.scale for x in (u - shift, v + shift))
        return {"plan": plan, "u": u, "v": v}


def packed(method: Algorithm) -> Start:
    return {"format": FORMAT, "method": method.name, "scale": method.problem.scale} | method.saved()


def checked(given: Any, problem: Problem) -> Start:
    """Validate a user's warm start, and copy whatever a method would write to."""
    if isinstance(given, Initial):
        return given.start(problem)
    if not isinstance(given, dict) or given.get("format") != FORMAT:
        raise TypeError('warmstart must be None or the log["warmstart"] of an earlier solve')
    try:
        start: Start = {
            "plan": _plan(given["plan"], problem),
            **{key: finite_array(given[key], "warmstart", 1).copy() for key in "uv"},
            **{key: number(given[key], "warmstart", positive=True) for key in ("scale", "step")},
        }
        shape, found = problem.shape, tuple(start["plan"].shape)
        if not found == (len(start["u"]), len(start["v"])) == shape:
            raise ValueError(f"warmstart comes from a problem of shape {found}, not {shape}")
        if given["method"] in (Sweeps.name, "torch"):
            sides = zip(("rows", "columns"), problem.sides, shape[::-1], strict=True)
            rescale = start["scale"] / problem.scale
            for key, side, length in sides:
                start[key] = _edges(given[key], side.graph, length, rescale, problem)
    except KeyError as error:
        raise ValueError(f"warmstart lacks its entry {error}") from None
    return start


def _stays(matrix: Any, problem: Problem) -> bool:
    """Whether it is a tensor, and the solve is on a device."""
    return is_tensor(matrix) and is_tensor(problem.M)


def _plan(plan: Any, problem: Problem) -> Any:
    if _stays(plan, problem) and plan.min() >= 0 and plan.max() < math.inf:
        return plan
    return finite_array(plan, "warmstart", 2, signed=False)


def _edges(
    saved: dict[str, Any], graph: Graph, length: int, rescale: float, problem: Problem
) -> dict[str, Any]:
    """If they are the edges of `graph`, their duals are rescaled and clipped to its balls."""
    duals, fused, edges = saved["memory"], np.asarray(saved["fused"], bool), len(saved["heads"])
    if _stays(duals, problem):
        duals = duals.float().clone()
        norms = np.sqrt(squared_norms(duals))
    else:
        duals = np.atleast_2d(to_numpy(duals, "warmstart"))
        duals = aligned_copy(duals, np.float32 if duals.itemsize <= 4 else np.float64)
        norms = np.sqrt(np.einsum("ij,ij->i", duals, duals, dtype=np.float64))
    if (
        duals.shape != (edges, padded(length))
        or not fused.shape == np.shape(saved["tails"]) == (edges,)
        or not np.isfinite(norms).all()
    ):
        raise ValueError("warmstart has damaged edge duals")
    if graph.is_at(saved["heads"], saved["tails"]):
        duals *= beside(rescale / np.maximum(rescale * norms / graph.weights, 1), duals)[:, None]
    return {**saved, "memory": duals, "fused": fused}
