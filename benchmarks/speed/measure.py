"""Instruments: time, peak memory, and memory traffic."""

from __future__ import annotations

import _thread
import math
import multiprocessing
import signal
import statistics
import threading
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from typing import Any

import numpy as np

from ot_son._input.options import Options
from ot_son._machine import memory
from ot_son._machine.threads import THREADED_WORK, Team
from ot_son._solver.inputs import Inputs
from ot_son._solver.problem import normalise
from ot_son._solver.proximal_point import ProximalPoint

from .workloads import Workload

# Idle BLAS and OpenMP threads spin for a while, which would slow whoever is timed next.
PAUSE = 0.2
# A call is repeated this often, or until the repeats have taken this many seconds.
REPEATS, BUDGET = 5, 5
# An epoch reads or writes a plan-sized matrix at least this many times.
MATRIX_PASSES = 16
BANDWIDTH_COLUMNS = ("Epoch, GB/s", "Machine, GB/s", "Share")


def timed(
    call: Callable[[], Any], limit: float = math.inf, repeats: int = REPEATS
) -> tuple[float, Any]:
    """The median seconds of `call` and its result, or inf and None if it outlasts `limit`."""
    if limit < math.inf:  # a background job starts with Ctrl-C ignored
        signal.signal(signal.SIGINT, signal.default_int_handler)
    times: list[float] = []
    while len(times) < repeats and sum(times) < BUDGET:
        result = None  # frees the last one
        time.sleep(PAUSE)
        alarm = threading.Timer(min(limit, threading.TIMEOUT_MAX), _thread.interrupt_main)
        alarm.start()
        start = time.perf_counter()
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                result = call()
            times.append(time.perf_counter() - start)
        except KeyboardInterrupt:
            if time.perf_counter() - start < 0.99 * limit:  # the user's Ctrl-C
                raise
            return math.inf, None
        finally:
            alarm.cancel()
    return statistics.median(times), result


def peak_gigabytes() -> float:
    """Of the whole process, inputs included; on Linux."""
    peak = memory.field(memory.PROC / "self/status", "VmHWM:")
    return 1024 * peak / 1e9 if peak else math.nan


def solve_and_weigh(build: Callable[..., Workload], *arguments: Any) -> tuple[float, int, float]:
    seconds, log = timed(build(*arguments).son)
    return seconds, log["niter"], peak_gigabytes()


def in_fresh_process(call: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(call, *arguments).result()


def memory_bandwidth(threads: int) -> float:
    """Bytes a second, read plus written, of scaling arrays far larger than any cache in place."""
    arrays = np.ones((threads, (1 << 28) // threads), np.float32)
    with ThreadPoolExecutor(threads) as pool:
        seconds, _ = timed(lambda: list(pool.map(lambda x: np.negative(x, out=x), arrays)))
    return 2 * arrays.nbytes / seconds


def bandwidth_cells(epoch: float, machine: float) -> list[str]:
    return [f"{epoch / 1e9:.1f}", f"{machine / 1e9:.1f}", f"{epoch / machine:.0%}"]


def epoch_seconds(solver: ProximalPoint, epochs: int = 10) -> float:
    if solver.balancing:
        solver.balancing.trigger = -math.inf  # so that no run ends early
    return timed(lambda: solver.advance(epochs))[0] / epochs


def epoch_bandwidth(work: Workload, threads: int) -> float:
    """Bytes a second that the sweeps must move: the edge memories both ways, and the matrices."""
    team = Team(threads, THREADED_WORK)
    problem = normalise(Inputs(None, None, work.M, work.R, work.S), 1, threads)
    options = Options.checked(max_iter=1, tol=1e-4, n_threads=threads, random_state=0, warn=False)
    solver = ProximalPoint(problem, options, team, None)
    memories = solver.rows.edge_duals.nbytes + solver.columns.edge_duals.nbytes
    return (2 * memories + MATRIX_PASSES * solver.centre.nbytes) / epoch_seconds(solver)
