from collections.abc import Sequence
from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
# The kernels read these by attribute, and import nothing from the layers above them.
Graph: TypeAlias = Any
Problem: TypeAlias = Any
Schedule: TypeAlias = Any
Side: TypeAlias = Any

LANES: int
LONGEST_SHORT_ROW: int
CLOSED: float
OPENMP: bool
SCALE_SAMPLE: int

def thread_limit() -> int: ...
def vector_paths() -> list[str]: ...
def use_vector_path(name: str) -> None: ...
def has_float16() -> bool: ...

# proximal_point.pxi
def sweep_edges(
    state: Array,
    dual: Array,
    graph: Graph,
    schedule: Schedule,
    fused: Array,
    step: float,
    seed: int | None,
    workers: int,
) -> None: ...
def project_rows(
    state: Array,
    masses: Array,
    softness: float,
    potential: Array,
    step: float,
    transposed: Array,
    workers: int,
) -> None: ...
def extrapolate(
    state: Array, centre: Array, plan: Array, share: float, ratio: float, workers: int
) -> None: ...
def rebuild(
    state: Array, centre: Array, costs: Array, u: Array, v: Array, step: float, workers: int
) -> None: ...
def change_step(state: Array, centre: Array, ratio: float, workers: int) -> None: ...
def pull_edges(rows: Array, dual: Array, graph: Graph, gains: Array, workers: int) -> None: ...
def row_residuals(
    state: Array, centre: Array, plan: Array, rows: Array, n: int, held: Array, least: Array
) -> float: ...
def edge_residuals(
    state: Array, dual: Array, graph: Graph, fused: Array, sample: int, workers: int
) -> tuple[float, float]: ...
def partition_edges(
    heads: Array, tails: Array, owner: Array, lane_of: Array, scanned: Array, enough: int
) -> None: ...
def colour_edges(graph: Graph, order: Array, colours: Array) -> None: ...

# short_side.pxi
def short_edges(state: Array, layout: Any, step: float, workers: int) -> None: ...
def short_rows(
    state: Array,
    shifts: Array,
    masses: Array,
    softness: float,
    potential: Array,
    step: float,
    sums: Array,
    workers: int,
) -> None: ...

# fista.pxi
def smooth_edges(
    gram: Array, weights: Array, norms: Array, huber: float, error: Array, stiffest: Array
) -> None: ...
def descend(
    start: Array, gradient: Array, steps: Array, u: Array, v: Array, plan: Array
) -> None: ...
def measure_step(
    ahead: Array,
    last: Array,
    plan: Array,
    gradient: Array,
    steps: Array,
    u: Array,
    v: Array,
    ascent: Array,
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

# passes.pxi
def row_minima(costs: Array, v: Array, out: Array, workers: int) -> None: ...
def column_minima(costs: Array, u: Array, out: Array, workers: int) -> None: ...

# normalise.pxi
def cost_scale(M: Array, r: Array, c: Array, heaviest: float) -> float: ...

# problem.pxi
def scaled_costs(problem: Problem, out: Array, workers: int) -> None: ...
def unit_step(rows: Side, columns: Side) -> float: ...

# dual.pxi
def dual_costs(
    problem: Problem, row_duals: Array, column_duals: Array, out: Array, workers: int
) -> None: ...
def add_listed_duals(costs: Array, duals: Array, order: Array, graph: Graph) -> bool: ...

# groups.pxi
def group_labels(side: Side, fused: Array | None) -> Array: ...

# flow.pxi
def route(plan: Array, open_cells: Array, residual: Array, scratch: Array) -> None: ...

# certificate.pxi
def plan_cost(M: Array, plan: Array, workers: int) -> float: ...

class Evaluator:
    group_counts: tuple[int, int]
    def __init__(self, problem: Problem, fused: Sequence[Array] | None, workers: int) -> None: ...
    def round(self, iterate: Array, plan: Array) -> bool: ...
    def objective(self, plan: Array) -> float: ...

# small.pxi
def run_epochs(
    method: Any, transposed: Array, steps: Array, momenta: Array, seed: int | None
) -> None: ...

# halving.pxi
def match_by_halving(
    sources: Array, a: Array, targets: Array, b: Array, rows: Array, columns: Array, masses: Array
) -> int: ...
def cut_into_cells(
    points: Array, a: Array, cells: int, rows: Array, columns: Array, masses: Array
) -> int: ...

# neighbours.pxi
def keep_nearest(
    products: Array,
    query_halves: Array,
    halves: Array,
    rows: Array,
    names: Array,
    found: Array,
    least: Array,
) -> None: ...
def count_shared(neighbourhoods: Array, out: Array, workers: int) -> None: ...

# samples.pxi
def hash_rows(X: Array, out: Array) -> None: ...
def hash_sparse_rows(values: Array, columns: Array, starts: Array, out: Array) -> None: ...
def edge_squares(rows: Array, heads: Array, tails: Array, out: Array) -> None: ...

# newton.pxi
def shifted_marginals(
    state: Array,
    row_shifts: Array,
    column_shifts: Array,
    row_sums: Array,
    column_sums: Array,
    workers: int,
) -> None: ...
def measure_rows(state: Array, shifts: Array, sums: Array, counts: Array, workers: int) -> None: ...
def shift_rows(state: Array, shifts: Array, transposed: Array, workers: int) -> None: ...
