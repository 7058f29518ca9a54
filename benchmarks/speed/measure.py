"""Instruments: time and peak memory."""

from __future__ import annotations

import _thread
import math
import multiprocessing
import os
import signal
import statistics
import threading
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any
from unittest.mock import patch

from ot_son._machine import memory

from .workloads import Workload

# Idle BLAS and OpenMP threads spin for a while, which would slow whoever is timed next.
PAUSE = 0.2
# A call is repeated this often, or until the repeats have taken this many seconds.
REPEATS, BUDGET = 5, 5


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


def with_pots_torch(call: Callable[..., Any], *arguments: Any) -> Any:
    """Run it in a process where POT takes tensors, which the other benchmarks turn off."""
    with patch.dict(os.environ, POT_BACKEND_DISABLE_PYTORCH=""):
        return in_fresh_process(call, *arguments)
