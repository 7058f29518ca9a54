from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
# The kernels read these by attribute, and import nothing from the layers above them.
Graph: TypeAlias = Any
Schedule: TypeAlias = Any
Side: TypeAlias = Any

LANES: int
CLOSED: float
OPENMP: bool

def thread_limit() -> int: ...
def vector_paths() -> list[str]: ...
def use_vector_path(name: str) -> None: ...
def has_halves() -> bool: ...

# stochastic.pxi
def sweep_edges(
    plan: Array,
    memory: Array,
    graph: Graph,
    schedule: Schedule,
    fused: Array,
    step: float,
    seed: int,
    workers: int,
    shuffled: bool = ...,
    scratch: Array | None = ...,
) -> None: ...
def project_rows(
    state: Array,
    plan: Array | None,
    masses: Array,
    softness: float,
    potential: Array,
    step: float,
    workers: int,
) -> None: ...
def turn(
    source: Array,
    state: Array,
    plan: Array | None,
    centre: Array | None,
    workers: int,
    last: Array | None = ...,
    share: float = ...,
    ratio: float = ...,
) -> None: ...
def positive_part(state: Array, plan: Array, workers: int) -> None: ...
def rebuild(
    state: Array, centre: Array, costs: Array, u: Array, v: Array, step: float, workers: int
) -> None: ...
def change_step(state: Array, centre: Array, ratio: float, workers: int) -> None: ...
def deal_edges(
    heads: Array, tails: Array, owner: Array, lane_of: Array, scanned: Array, enough: int
) -> None: ...

# short.pxi
def short_edges(plan: Array, links: Any, step: float, workers: int) -> None: ...
def short_lines(
    state: Array,
    plan: Array,
    centre: Array | None,
    masses: Array,
    softness: float,
    potential: Array,
    step: float,
    workers: int,
) -> None: ...
def project_across(
    state: Array,
    plan: Array,
    masses: Array,
    softness: float,
    potential: Array,
    step: float,
    parts: Array,
    shifts: Array,
    workers: int,
) -> None: ...
def add_short_duals(costs: Array, links: Any, workers: int) -> None: ...

# dense.pxi
def soften(
    gram: Array, weights: Array, norms: Array, width: float, slack: Array, stiffest: Array
) -> None: ...
def descend(start: Array, slopes: Array, steps: Array, u: Array, v: Array, plan: Array) -> None: ...
def review(
    ahead: Array,
    last: Array,
    plan: Array,
    slopes: Array,
    steps: Array,
    u: Array,
    v: Array,
    uphill: Array,
    paid: Array,
    least: Array,
) -> None: ...

# saga.pxi
class SagaSide:
    def __init__(
        self, side: Side, terms: Any, plan: Array, total: Array, closed: Array, cross_terms: Array
    ) -> None: ...

def saga_steps(
    rows: SagaSide, columns: SagaSide, terms: Array, step: float, rho: float, alpha: float
) -> None: ...

# certificate.pxi
def row_minima(costs: Array, v: Array, out: Array, workers: int) -> None: ...
def column_minima(costs: Array, u: Array, out: Array, workers: int) -> None: ...
def reduce_costs(
    costs: Array, r: Array, c: Array, factor: float, out: Array, workers: int
) -> None: ...
def row_costs(plan: Array, costs: Array, r: Array, c: Array, out: Array, workers: int) -> None: ...
def add_row_duals(costs: Array, memory: Array, graph: Graph, workers: int) -> None: ...
def add_column_duals(costs: Array, memory: Array, graph: Graph, scratch: Array) -> None: ...
def row_distances(plan: Array, heads: Array, tails: Array, out: Array, workers: int) -> None: ...
def transpose(source: Array, out: Array, workers: int) -> None: ...

# rounding.pxi
def widen(source: Array, plan: Array, workers: int) -> None: ...
def row_sums(plan: Array, y: Array, out: Array, workers: int) -> None: ...
def column_sums(plan: Array, x: Array, out: Array, workers: int) -> None: ...
def scale_plan(plan: Array, x: Array, y: Array, workers: int) -> None: ...
def average_rows(plan: Array, starts: Array, members: Array, workers: int) -> None: ...
def average_columns(plan: Array, starts: Array, members: Array, workers: int) -> None: ...
def route(plan: Array, open_cells: Array, lack: Array, scratch: Array) -> None: ...

# small.pxi
class SmallSolve:
    def __init__(self, owner: Any) -> None: ...
    def advance(
        self, steps: Array, shares: Array, seed: int, best: float, tol: float
    ) -> tuple[float, float]: ...
