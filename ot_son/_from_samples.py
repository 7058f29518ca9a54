"""The one path from checked domains to a plan, which `SONTransport` and `solve_sample` share."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ._classwise.by_class import plan_by_class
from ._geometry.cells import cut_into_cells, groups_by_source
from ._geometry.costs import LIMIT_MAX, ground_costs, padded, penalise_mismatches, with_mass
from ._input.domains import Domain, Domains
from ._input.labels import HOW_TO_MARK, UNKNOWN
from ._input.options import Options, count
from ._input.relaxation import Relaxation
from ._machine.console import stages, warn
from ._machine.devices import beside, on_host, require_device_memory, work_place
from ._machine.threads import thread_limit
from ._penalty import Penalty, Rule, default_penalty
from ._solver import solve as solver
from ._solver.choice import choose
from ._solver.inputs import Inputs
from ._solver.marginals import kind_of
from ._solver.method import Size
from ._solver.minima import column_minima, row_minima, typical_minimum
from ._solver.placement import device_bytes, suits_device
from ._solver.warmstart import Initial
from ._types import Array
from .structure import second_stage

STAGES = ("cells", "costs", "weights", "solving")
# The ranks that a refusal suggests, if they leave this many bytes a cell for the edges to come.
RANKS, HEADROOM = (4000, 2000, 1000, 500, 200, 100), 100


@dataclass(frozen=True)
class Recipe:
    """How to get the plan, in the terms of `SONTransport` and of its `fit`."""

    metric: Any
    rule: Rule
    relaxation: Relaxation
    rank: Any
    norm: Any = None
    limit_max: float = LIMIT_MAX
    two_stage: Any = False
    labelling: str = "auto"
    precomputed: Array | None = None
    only_costs: bool = False  # then the domains' features are only stand-ins
    initial: Initial | None = None

    @property
    def by_class(self) -> bool:
        return bool(self.two_stage == "classes")

    @property
    def against_rank(self) -> str | None:
        """Name an argument that cells cannot have."""
        relaxation = self.relaxation
        per_sample = relaxation.divergence == "L2" and not relaxation.unit_free
        given = {
            "precomputed costs": self.precomputed is not None,
            'two_stage="classes"': self.by_class,
            "source_graph": self.rule.R is not None,
            "target_graph": self.rule.S is not None,
            "plan_init or potentials_init": self.initial is not None,
            'unbalanced_type="L2"': per_sample and any(relaxation.penalised),
        }
        return next((name for name in given if given[name]), None)


class Transported(NamedTuple):
    """A plan, and the problem that it solves. The matrices are arrays or tensors."""

    plan: Any
    log: dict[str, Any]
    domains: Domains  # under a rank, the cells
    members: tuple[Any, Any] | None  # of each side's cells
    costs: Any
    divisor: float | None  # that `norm` applied
    limit: float  # the cost between different known classes
    penalty: Penalty
    relaxation: Relaxation  # in the units of the costs


def transport(whole: Domains, recipe: Recipe, options: Options) -> Transported:
    rank = _checked_rank(recipe)
    place = None
    if options.on_device and not recipe.by_class:
        place = work_place(whole.out.like)
    _require_room(whole, recipe, rank, options, place)
    with thread_limit(options.threads), stages(STAGES, options.verbose and bool(rank)) as begin:
        domains, members = _in_cells(whole, rank)
        begin("costs")
        M, divisor = ground_costs(domains, recipe.metric, recipe.norm, recipe.precomputed, place)
        begin("weights")  # from the costs as they are before the labels raise some
        penalty = _weights(M, domains, recipe)
        limit = _add_labels(M, domains, recipe.limit_max)
        if recipe.precomputed is not None:
            M[beside(recipe.precomputed == np.inf, M)] = np.inf
        M, relaxation = _in_cost_units(M, domains, recipe.relaxation, penalty.reg)
        begin("solving")
        options = replace(options, verbose=options.verbose and not rank)
        if recipe.by_class:
            plan, log = plan_by_class(domains, M, recipe.labelling, options)
        else:
            plan, log = _solve(M, domains, penalty, relaxation, options, recipe.initial)
            if options.warn and log["collapsed"]:
                _warn_of_collapse(recipe.rule, domains.source, relaxation)
        if recipe.two_stage and not recipe.by_class:
            log["first_plan"] = on_host(plan)
            inner = recipe.two_stage if callable(recipe.two_stage) else None
            plan, log["structure"] = second_stage(log["first_plan"], on_host(M), inner)
    plan = on_host(plan) if members else plan
    return Transported(plan, log, domains, members, M, divisor, limit, penalty, relaxation)


def _checked_rank(recipe: Recipe) -> int | None:
    if recipe.rank is None:
        return None
    if name := recipe.against_rank:
        raise ValueError(f"rank cannot be used with {name}, since it solves between cells' means")
    return count(recipe.rank, "rank")


def _require_room(
    domains: Domains, recipe: Recipe, rank: int | None, options: Options, place: Any
) -> None:
    """Refuse before any costs or graphs are built, from the fewest edges that they can have."""
    sizes = [int(np.count_nonzero(side.masses)) for side in (domains.source, domains.target)]
    relaxation = recipe.relaxation

    def refusal(most: int, headroom: int = 0) -> MemoryError | None:
        m, n = (min(size, most) for size in sizes)
        size = Size(m, n, *recipe.rule.fewest_edges(m, n), options.tol)
        extra = (8 + headroom) * m * n
        try:
            if place is not None and suits_device(size):
                need = device_bytes(size, is_partial=relaxation.mass is not None)
                require_device_memory(need + extra, (m, n), place)
            else:
                choose(size, options.method, extra, kind_of(relaxation))
        except MemoryError as error:
            return error
        return None

    if error := refusal(rank or max(sizes)):
        if recipe.against_rank:
            raise error
        fitting = next((k for k in RANKS if not refusal(k, HEADROOM)), RANKS[-1])
        raise MemoryError(
            f"{error} With rank={fitting} it would fit. With source labels, SONClassTransport "
            "needs only linear memory too."
        )


def _in_cells(domains: Domains, rank: int | None) -> tuple[Domains, tuple[Any, Any] | None]:
    """Return the domains to solve between and, if those are cells, the members of each side's."""
    if rank is None:
        return domains, None
    sources = cut_into_cells(domains.source, rank, domains.names[0].X)
    groups = groups_by_source(domains.target, sources.domain, rank)
    targets = cut_into_cells(domains.target, rank, domains.names[1].X, groups)
    cells = replace(domains, source=sources.domain, target=targets.domain)
    return cells, (sources.members, targets.members)


def _weights(M: Any, domains: Domains, recipe: Recipe) -> Penalty:
    source, target = domains.source, domains.target
    if recipe.only_costs:
        source, target = replace(source, X=None), replace(target, X=None)
    return default_penalty(M, source, target, recipe.rule, recipe.relaxation)


def _add_labels(M: Any, domains: Domains, limit_max: float) -> float:
    """Raise the costs between different known classes, and return the level that they get."""
    if domains.classes and domains.target_only:
        ys, yt = (names.y for names in domains.names)
        raise ValueError(
            f"{yt} has a class that {ys} lacks: {domains.target_only[0]!r}. {HOW_TO_MARK} If it is "
            "a true class, leave its samples out, since no source belongs there."
        )
    return penalise_mismatches(M, domains.source, domains.target, limit_max)


def _in_cost_units(
    M: Any, domains: Domains, relaxation: Relaxation, spread: float
) -> tuple[Any, Relaxation]:
    """Return the costs and the relaxation as `son_regularized` would need them."""
    a, b = domains.source.masses, domains.target.masses
    if relaxation.unit_free and not relaxation.exact:
        cells = with_mass(M, a, b)
        if all(relaxation.penalised):
            cells -= typical_minimum(cells)
        # A relaxed marginal would let the samples without mass take some, so they are forbidden.
        M = padded(cells, a, b, np.inf)
    return M, relaxation.in_cost_units(spread, a[a > 0], b[b > 0])


def _solve(
    M: Any, domains: Domains, penalty: Penalty, relaxation: Relaxation, options: Options,
    initial: Initial | None,
) -> tuple[Any, dict[str, Any]]:  # fmt: skip
    """Solve for the samples that have mass, and put the others back."""
    a, b = domains.source.masses, domains.target.masses
    inputs = Inputs(
        a[a > 0], b[b > 0], with_mass(M, a, b), penalty.R, penalty.S, relaxation,
        on_device=options.on_device,
    )  # fmt: skip
    start = initial and initial.with_mass(a, b)
    solution = solver.solve(inputs, penalty.reg, options, start, resumable=False)
    if solution.empty:
        raise ValueError("reg_m (unbalanced) is so small that no mass is moved; raise it")
    log = solution.log
    if not (a.all() and b.all()):  # their potentials are c-transforms, which keeps them feasible
        v = np.full(len(b), -np.inf)
        v[b > 0] = log["v"]
        u = row_minima(M, v, 1)
        u[a > 0], u[np.isinf(u)] = log["u"], 0
        v = column_minima(M, u, 1)
        v[b > 0], v[np.isinf(v)] = log["v"], 0
        log["u"], log["v"] = u, v
    return padded(solution.plan, a, b, 0), log


def _warn_of_collapse(rule: Rule, source: Domain, relaxation: Relaxation) -> None:
    """Name those of the user's strengths that can have caused it."""
    given = {"reg_src": rule.reg_src or 0, "reg_tgt": rule.reg_tgt or 0}
    codes = source.with_mass().codes
    if given["reg_tgt"] and codes.min() != UNKNOWN and np.ptp(codes):
        given["reg_src"] = 0  # R fuses only within classes
    advice = "The costs may say little of where a sample should go."
    if high := [f"{name}={x:g}" for name, x in given.items() if 2 * x > max(given.values())]:
        advice = f'Lower {" and ".join(high)}, or use "auto".'
    elif any(relaxation.penalised):
        advice = f"Raise {relaxation.name}."
    warn(
        "The plan has collapsed: the penalty outweighs the costs, so all sources land on about one "
        f"point. {advice}"
    )
