"""What this process may use: threads and memory."""

from __future__ import annotations

import math
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeVar

from . import _kernels

T = TypeVar("T")

PROC = Path("/proc")
CGROUP = Path("/sys/fs/cgroup")
# Requests below this size skip the look at the limits, which would slow tiny solves.
UNCHECKED_BYTES = 32e6
# Edges are dealt to this many lanes whatever the number of threads, up to this number, so
# that it does not change the plan. It is also the default: sweeps are bound by memory.
LANES = 8
MOST_THREADS = 256
# With fewer entries an iteration than this, starting threads costs more than it saves.
THREADED_WORK = 1 << 20
# Linux's flag for a process that was forked and has not called exec since.
FORKED_WITHOUT_EXEC = 0x40
# Threads that wait for one without a core are slower than fewer threads. A team that gets less
# than FAIR_SHARE of its cores over WATCH seconds shrinks to what it got, for RETREAT seconds.
FAIR_SHARE, WATCH, RETREAT = 0.7, 0.2, 2.0


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except OSError:
        return []


def _field(path: Path, key: str) -> float | None:
    """The number after `key` in a file of keys and values."""
    words = _words(path)
    return float(words[words.index(key) + 1]) if key in words else None


def _numbers(*paths: Path) -> list[float]:
    """The numbers in control group files, where "max" and -1 mean no limit."""
    return [float(w) if w.isdigit() else math.inf for path in paths for w in _words(path)]


def _control_groups(controller: str) -> Iterator[Path]:
    """This process's groups and their ancestors, in either version of the hierarchy."""
    for line in _words(PROC / "self/cgroup"):
        controllers, _, group = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):
            relative = Path(group.lstrip("/"))
            yield from (CGROUP / controllers / part for part in (relative, *relative.parents))


def available_memory() -> float:
    """Bytes that can still be allocated, within container and address-space limits."""
    room = [math.inf]
    if (free := _field(PROC / "meminfo", "MemAvailable:")) is not None:
        room.append(1024 * free)
    else:
        with suppress(AttributeError, ValueError, OSError):
            room.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for group in _control_groups("memory"):
        for limit, used, prefix in (
            ("memory.max", "memory.current", ""),
            ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
        ):
            if len(found := _numbers(group / limit, group / used)) == 2:
                keys = (f"{prefix}inactive_file", f"{prefix}active_file")
                cache = sum(_field(group / "memory.stat", key) or 0 for key in keys)
                room.append(found[0] - found[1] + cache)
    if sys.platform != "win32":
        import resource

        for kind, key in ((resource.RLIMIT_AS, "VmSize:"), (resource.RLIMIT_DATA, "VmData:")):
            if (cap := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                room.append(cap - 1024 * (_field(PROC / "self/status", key) or 0))
    return max(min(room), 0)


def fits(size: float) -> bool:
    return size < UNCHECKED_BYTES or size <= available_memory()


def require_memory(size: float, task: str, advice: str) -> None:
    if not fits(size):
        raise MemoryError(
            f"{task} needs about {size / 1e9:.2f} GB, but only "
            f"{available_memory() / 1e9:.2f} GB is available. {advice}"
        )


def _cpu_quota() -> float:
    quotas = [math.inf]
    for group in _control_groups("cpu"):
        found = _numbers(*(group / f for f in ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")))
        if len(found) == 2:
            quotas.append(found[0] / found[1])
    return min(quotas)


def usable_cores() -> int:
    """Cores allowed by the affinity mask, the container and ``OMP_NUM_THREADS``."""
    limits = [os.cpu_count() or 1, _cpu_quota()]
    if hasattr(os, "sched_getaffinity"):
        limits.append(len(os.sched_getaffinity(0)))
    if (setting := os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()).isdigit():
        limits.append(int(setting))
    return max(1, int(min(limits)))


class Team:
    """The threads of one solve. Solves that run at once share the cores."""

    # GNU OpenMP hangs in a forked child if the parent has used it, so those run serially.
    forked = False
    running: set[Team] = set()  # noqa: RUF012

    def __init__(self, threads: int | None, work: int) -> None:
        """`work` is the number of entries that an iteration touches."""
        self.wanted = 1 if work < THREADED_WORK else min(threads or LANES, MOST_THREADS)
        self.lanes = 1 if work < THREADED_WORK else max(self.wanted, LANES)
        self.serial = False  # set while BLAS has the cores: the two pools would fight
        parallel = self.wanted > 1 and _kernels.OPENMP and not Team.forked
        self._cores = usable_cores() if parallel else 1
        self._wall = self._cpu = 0.0
        self._granted, self._retreat_ends = 1, -math.inf

    @property
    def workers(self) -> int:
        if self.serial:
            return 1
        cores = self._granted if time.perf_counter() < self._retreat_ends else self._cores
        return max(1, min(self.wanted, cores, self._cores // max(1, len(Team.running))))

    @contextmanager
    def watched(self) -> Iterator[int]:
        """Give the workers for a parallel stretch, and notice if other processes have the cores."""
        workers, wall, cpu = self.workers, time.perf_counter(), time.process_time()
        yield workers
        if workers == 1:
            return
        self._wall += time.perf_counter() - wall
        self._cpu += time.process_time() - cpu
        if self._wall >= WATCH:
            if (got := self._cpu / self._wall) < FAIR_SHARE * workers:
                self._granted, self._retreat_ends = round(got), time.perf_counter() + RETREAT
            self._wall = self._cpu = 0.0

    @contextmanager
    def at_work(self) -> Iterator[None]:
        Team.running.add(self)
        try:
            yield
        finally:
            Team.running.discard(self)


def _forked_before_import() -> bool:
    status = " ".join(_words(PROC / "self/stat")).rpartition(")")[2].split()
    return len(status) > 6 and bool(int(status[6]) & FORKED_WITHOUT_EXEC)


Team.forked = _forked_before_import()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: setattr(Team, "forked", True))


def interruptible(call: Callable[[], T]) -> T:
    """Run a long foreign call in a thread, so that Ctrl-C need not wait for its end."""
    future: Future[T] = Future()

    def work() -> None:
        try:
            future.set_result(call())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=work, daemon=True).start()
    while not future.done():
        wait([future], timeout=0.2)
    return future.result()
