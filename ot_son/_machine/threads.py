"""The threads of a solve, and of the BLAS calls in it."""

from __future__ import annotations

import math
import os
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from contextvars import ContextVar, copy_context
from functools import cache
from pathlib import Path
from typing import Any, ClassVar, TypeVar

from joblib import cpu_count
from threadpoolctl import ThreadpoolController

from .. import _kernels

T = TypeVar("T")
U = TypeVar("U")

# Edges are assigned to this many lanes whatever the number of threads, up to this number, so
# that it does not change the plan. It is also the default: sweeps are bound by memory.
LANES = 8
MOST_THREADS = 256
# With fewer entries an iteration than this, starting threads costs more than it saves.
THREADED_WORK = 1 << 20
# Threads that wait for one without a core are slower than fewer threads. Teams that get less
# than FAIR_SHARE of their cores over WATCH seconds shrink to what they got, for BACKOFF seconds.
FAIR_SHARE, WATCH, BACKOFF = 0.7, 0.2, 2.0
# Linux's flag for a process that was forked and has not called exec since.
FORKED_WITHOUT_EXEC = 0x40


def usable_cores() -> int:
    """Return the cores that the affinity mask, the container and ``OMP_NUM_THREADS`` allow."""
    setting = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    return max(1, min(cpu_count(), int(setting))) if setting.isdecimal() else cpu_count()


class Contention:
    """Whether other processes have the cores. One solve may be too short to tell."""

    def __init__(self) -> None:
        self._wall = self._cpu = self._asked = 0.0
        self._granted, self._backoff_ends = 1, -math.inf

    @property
    def most_workers(self) -> int:
        return self._granted if time.perf_counter() < self._backoff_ends else MOST_THREADS

    def record(self, workers: int, wall: float, cpu: float) -> None:
        """A parallel stretch took these seconds. Solves in several threads may report at once."""
        asked, wall, cpu = self._asked + workers * wall, self._wall + wall, self._cpu + cpu
        if wall >= WATCH:
            if cpu < FAIR_SHARE * asked:
                self._granted, self._backoff_ends = round(cpu / wall), time.perf_counter() + BACKOFF
            asked = wall = cpu = 0.0
        self._asked, self._wall, self._cpu = asked, wall, cpu


class Team:
    """The threads of one solve. Solves that run at once share the cores."""

    # GNU OpenMP hangs in a forked child if the parent has used it, so those run serially.
    forked = False
    running: ClassVar[set[Team]] = set()
    contention = Contention()

    def __init__(self, threads: int | None, work: int) -> None:
        """`work` is the number of entries that an iteration touches."""
        self.wanted = 1 if work < THREADED_WORK else min(threads or LANES, MOST_THREADS)
        self.lanes = 1 if work < THREADED_WORK else max(self.wanted, LANES)
        parallel = self.wanted > 1 and _kernels.OPENMP and not Team.forked
        # OpenMP's own limit is the one that ``threadpool_limits`` sets.
        self._cores = min(usable_cores(), _kernels.thread_limit()) if parallel else 1

    @property
    def independent_workers(self) -> int:
        """For tasks that do not wait for each other, and so lose nothing by sharing a core."""
        return max(1, min(self.wanted, self._cores // max(1, len(Team.running))))

    @property
    def workers(self) -> int:
        return max(1, min(self.independent_workers, Team.contention.most_workers))

    @contextmanager
    def watched(self) -> Iterator[int]:
        """Give the workers for a parallel stretch, and notice if other processes have the cores."""
        workers, wall, cpu = self.workers, time.perf_counter(), time.process_time()
        yield workers
        if workers > 1:
            Team.contention.record(workers, time.perf_counter() - wall, time.process_time() - cpu)

    @contextmanager
    def at_work(self) -> Iterator[None]:
        Team.running.add(self)
        try:
            yield
        finally:
            Team.running.discard(self)


with suppress(OSError):  # a fork before this import, which only Linux shows
    _flags = Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[6]
    Team.forked = bool(int(_flags) & FORKED_WITHOUT_EXEC)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: setattr(Team, "forked", True))

_blas_owner = threading.RLock()
_search_threads: ContextVar[int | None] = ContextVar("search_threads", default=None)


@cache
def _pools(kind: str) -> ThreadpoolController:
    return ThreadpoolController().select(user_api=kind)


def _lowered(kind: str, threads: int | None) -> AbstractContextManager[Any]:
    """Limit those of the "blas" or "openmp" libraries that have more threads."""
    pools = _pools(kind).lib_controllers if threads else []
    above = [pool.filepath for pool in pools if pool.num_threads > threads]
    return _pools(kind).select(filepath=above).limit(limits=threads) if above else nullcontext()


@contextmanager
def blas_limit(threads: int | None) -> Iterator[None]:
    """Lower BLAS's thread count within a block. ``None`` leaves it alone.

    The count belongs to the process, so one thread at a time may lower it. Another would note the
    lowered count as the original, and leave it behind.
    """
    with ExitStack() as undo:
        if threads and _blas_owner.acquire(blocking=False):
            undo.callback(_blas_owner.release)
            undo.enter_context(_lowered("blas", threads))
        yield


@contextmanager
def thread_limit(threads: int | None) -> Iterator[None]:
    """Within a block, limit BLAS, OpenMP and the neighbour searches to `threads`, if that is given.

    OpenMP's count belongs to the calling thread. scikit-learn's loops obey it too.
    """
    token = _search_threads.set(threads)
    try:
        with blas_limit(threads), _lowered("openmp", 1 if Team.forked else threads):
            yield
    finally:
        _search_threads.reset(token)


def search_workers() -> int:
    return Team(_search_threads.get(), THREADED_WORK).independent_workers


def _in_threads(function: Callable[[T], U], items: list[T], workers: int) -> list[U]:
    """The calling thread only waits, so Ctrl-C reaches it.

    ``concurrent.futures`` takes no work once the main thread has ended, so it cannot be used.
    """
    waiting, results, errors = deque(enumerate(items)), {}, {}

    def work() -> None:
        with suppress(IndexError):  # when none is left
            while True:
                place, item = waiting.popleft()
                try:
                    results[place] = function(item)
                except BaseException as error:
                    errors[place] = error
                    waiting.clear()

    threads = [
        threading.Thread(target=copy_context().run, args=(work,), name="ot_son")
        for _ in range(min(workers, len(items)))
    ]
    try:
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join()
    finally:
        waiting.clear()
    if errors:
        raise errors[min(errors)]
    return [results[place] for place in range(len(items))]


def interruptible(call: Callable[[], T]) -> T:
    """Run a long foreign call in a thread, so that Ctrl-C need not wait for its end."""
    return _in_threads(lambda own: own(), [call], 1)[0]


def threaded_map(function: Callable[[T], U], items: Iterable[T], blas: int | None = 1) -> list[U]:
    """Map a function that mostly releases the GIL, within `thread_limit`.

    BLAS's own threads would go on spinning after their work, and take the cores from a solve.
    """
    items = list(items)
    with blas_limit(blas):
        if len(items) < 2 or (workers := search_workers()) < 2:
            return list(map(function, items))
        return _in_threads(function, items, workers)


def at_once(*calls: Callable[[], Any]) -> list[Any]:
    """Return the results of calls that mostly release the GIL."""
    return threaded_map(lambda call: call(), calls)
