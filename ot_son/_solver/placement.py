"""Where a solve runs: on the host with the kernels, or with PyTorch on the costs' device."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from .._input.backends import to_numpy
from .._input.costs import finite_tensor
from .._input.options import Options
from .._machine.devices import on_host, require_device_memory
from .._machine.threads import Team, blas_limit
from . import warmstart
from .certificate import HostCertificate
from .choice import PARTIAL_BYTES, choose
from .inputs import Inputs
from .loop import Run
from .marginals import kind_of
from .method import FLOAT32_GAP, Algorithm, Size, Start, first_dtype
from .problem import Problem, normalise
from .rounding import require_feasible


class Host:
    """A problem that fits in memory beside so many finished `plans`, and the methods for it."""

    def __init__(
        self, inputs: Inputs, reg: float, size: Size, plans: int, options: Options
    ) -> None:
        self.options, M = options, inputs.M
        as_given = isinstance(M, np.ndarray) and M.dtype == np.float64 and M.flags.c_contiguous
        extra = 8 * size.cells * (plans + (not as_given))
        self.phases = choose(size, options.method, extra, kind_of(inputs.relaxation))
        self.name = self.phases[0].name
        self.team = Team(options.threads, size.cells + size.edge_entries)
        self.problem = normalise(inputs.with_costs(to_numpy(M, "M")), reg, self.team.workers)
        require_feasible(self.problem)

    def run(
        self, weakening: float, start: Start | None, *, check_first: bool
    ) -> tuple[Run, Algorithm]:
        """Solve with `reg` multiplied by `weakening`. Return the run, and its last method."""
        run = Run(HostCertificate(self.problem.weakened(weakening), self.team), self.options)
        return run, self.go_on(run, start, check_first=check_first)

    def go_on(self, run: Run, start: Start | None, *, check_first: bool) -> Algorithm:
        phases = [partial(own, run.best.problem, self.options, self.team) for own in self.phases]
        with self.team.at_work(), blas_limit(self.options.threads):
            return run.through(phases, start, check_first=check_first)


class Device:
    """As `Host`, for a problem whose costs are a tensor. The host takes over after a stall."""

    name = "torch"

    def __init__(self, problem: Problem, options: Options, host: Callable[[Options], Host]) -> None:
        self.problem, self.options, self._make_host = problem, options, host

    @cached_property
    def _host(self) -> Host | None:
        try:
            return self._make_host(replace(self.options, method="stochastic"))
        except MemoryError:  # the solve then ends where it stalled, with a warning
            return None

    def run(
        self, weakening: float, start: Start | None, *, check_first: bool
    ) -> tuple[Run, Algorithm]:
        from .torch_certificate import TorchCertificate
        from .torch_method import TorchProximalPoint

        problem = self.problem.weakened(weakening)
        run = Run(TorchCertificate(problem), self.options)
        phase = partial(TorchProximalPoint, problem, self.options)
        method = run.through([phase], start, check_first=check_first)
        if run.finished or (host := self._host) is None:
            return run, method
        plan, run.best = run.best.plan, HostCertificate(host.problem.weakened(weakening), host.team)
        if plan is not None:
            run.best.offer_plan(on_host(plan))
        start = warmstart.checked(warmstart.packed(method), run.best.problem)
        return run, host.go_on(run, start, check_first=True)


def suits_device(size: Size) -> bool:
    """Dense graphs have too many colours, and float32 cannot reach every gap."""
    return size.tol >= FLOAT32_GAP and not size.dense


def device_bytes(size: Size, *, is_partial: bool) -> float:
    from .torch_method import TorchProximalPoint

    return TorchProximalPoint.peak_bytes(size) + (PARTIAL_BYTES * size.cells if is_partial else 0)


def placed(inputs: Inputs, reg: float, options: Options, plans: int = 0) -> Host | Device:
    """Check that the solve fits in memory, beside so many finished `plans`, and normalise it."""
    m, n = inputs.M.shape
    size = Size(m, n, inputs.R.count * (reg > 0), inputs.S.count * (reg > 0), options.tol)
    host = partial(Host, inputs, reg, size, plans)
    if not (options.on_device and suits_device(size)) or (M := finite_tensor(inputs.M)) is None:
        return host(options)
    need = device_bytes(size, is_partial=inputs.relaxation.mass is not None)
    require_device_memory(need + 8 * size.cells * plans, (m, n), M)
    problem = normalise(inputs.with_costs(M), reg, 1)
    return Device(problem, options, host) if first_dtype(problem) == np.float32 else host(options)
