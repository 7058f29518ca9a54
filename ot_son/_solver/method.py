"""What the loop asks of a method."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from .._geometry.graphs import DENSE_DEGREE
from .._input.options import Options
from .._machine.threads import Team
from .marginals import Exact, Kind, Quadratic
from .problem import Problem
from .rounding import FusedEdges
from .witness import Witness

# float32 iterates stall near a gap of 2e-5, so tighter tolerances finish in float64.
FLOAT32_GAP = 3e-5
# Squares of weights above this leave float32's range.
FLOAT32_RANGE = 1e9
# Edge duals are float16 from this many entries up, at this tolerance or more, and if no weight is
# above this.
FLOAT16_ENTRIES, FLOAT16_GAP, FLOAT16_RANGE = 1 << 23, 1e-4, 1e3
# Bytes an edge for its ends, its weight, the schedule and the temporaries of a check.
EDGE_BYTES = 100

Start = dict[str, Any]  # a validated warm start: "plan", "u", "v", and perhaps the edge duals


@dataclass(frozen=True)
class Size:
    """All that is needed to choose a method, and to predict its memory."""

    m: int
    n: int
    row_edges: int
    column_edges: int
    tol: float

    @property
    def cells(self) -> int:
        return self.m * self.n

    @property
    def edges(self) -> int:
        return self.row_edges + self.column_edges

    @property
    def edge_entries(self) -> int:
        """Of all the edge duals."""
        return self.row_edges * self.n + self.column_edges * self.m

    @property
    def linked_sides(self) -> list[int]:
        """The lengths of the sides that have edges."""
        return [k for k, edges in ((self.m, self.row_edges), (self.n, self.column_edges)) if edges]

    @property
    def dense(self) -> bool:
        """Whether the edges a vertex, summed over both sides, are many and a tenth of the most."""
        return self.edge_entries > self.cells * max(DENSE_DEGREE, sum(self.linked_sides) / 20)

    @property
    def suits_float16(self) -> bool:
        return self.edge_entries >= FLOAT16_ENTRIES and self.tol >= FLOAT16_GAP

    @property
    def itemsize(self) -> int:
        """Bytes a number at the end of the solve."""
        return 4 if self.tol >= FLOAT32_GAP else 8


def weights_suit_float16(problem: Problem) -> bool:
    return max(side.graph.heaviest for side in problem.sides) < FLOAT16_RANGE


def first_dtype(problem: Problem) -> type[np.floating[Any]]:
    largest = max(max(side.graph.heaviest, side.marginal.softness) for side in problem.sides)
    return np.float32 if largest < FLOAT32_RANGE else np.float64


class Algorithm(ABC):
    """An iteration that the loop advances and certifies. It works in the problem's units."""

    name: ClassVar[str]  # the user's `method`
    iteration: ClassVar[str]  # its name in the log's phases
    takes: ClassVar[tuple[Kind, ...]] = Exact, Quadratic  # the kinds of marginals
    problem: Problem
    first_check: int  # iterations before a cold start is worth certifying
    longest_growth: float = 2.5  # of the iteration count, from one check to the next

    @staticmethod
    @abstractmethod
    def peak_bytes(size: Size) -> float:
        """Beyond the user's own arrays."""

    @abstractmethod
    def advance(self, iterations: int) -> int:
        """Return the number done, which is smaller if a check is due sooner."""

    @abstractmethod
    def witness(self) -> Witness:
        """Its edge duals, from which the certificate builds the lower bound."""

    def refresh(self, costs: Any) -> None:  # noqa: B027
        """Take the costs plus G that the certificate has built, and no longer needs."""

    @abstractmethod
    def primal(self) -> tuple[Any, FusedEdges]:
        """A non-negative iterate, which may be padded, and masks of the edges that look fused."""

    def adapt(self, gap: float, stalled: bool) -> bool:
        """React to a gap that is not yet small enough. False hands over to the next phase."""
        return True

    @abstractmethod
    def saved(self) -> Start:
        """This method's part of a warm start."""


class OnHost(Algorithm):
    """A method that works on NumPy's arrays, with a team of threads."""

    @abstractmethod
    def __init__(self, problem: Problem, options: Options, team: Team, start: Start | None) -> None:
        """It may overwrite the potentials and the edge duals of `start`."""
