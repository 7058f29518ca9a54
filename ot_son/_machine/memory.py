"""Refuse work that cannot fit in the memory that this process may use.

psutil gives the free memory. A container's cap is read from the control groups. What cannot
be read or understood counts as no limit.
"""

from __future__ import annotations

import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

PROC = Path("/proc")
CGROUP = Path("/sys/fs/cgroup")
# A group's limit, its use, and the prefix of its statistics, in each version of the hierarchy.
MEMORY_FILES = (
    ("memory.max", "memory.current", ""),
    ("memory.high", "memory.current", ""),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
)
UNREADABLE = OSError, psutil.Error  # as where /proc is not mounted

# Requests below this size skip the look at the limits, which would slow tiny solves.
UNCHECKED_BYTES = 32e6


def _text(path: Path) -> str:
    try:
        return os.fsdecode(path.read_bytes())  # names of processes and groups are any bytes
    except (OSError, ValueError):
        return ""


def field(path: Path, key: str) -> float | None:
    """The number after `key` in a file with a key and a value on each line."""
    for line in _text(path).split("\n"):
        words = line.split()
        if len(words) > 1 and words[0] == key and words[1].isdecimal():
            return float(words[1])
    return None


def _numbers(*paths: Path) -> list[float]:
    """The numbers in control group files, where "max" and -1 mean no limit."""
    words = (word for path in paths for word in _text(path).split())
    return [float(word) if word.isdecimal() else math.inf for word in words]


def _control_groups() -> Iterator[Path]:
    """This process's groups for memory and their ancestors, in either version of the hierarchy."""
    for line in _text(PROC / "self/cgroup").splitlines():
        controllers, _, group = line.partition(":")[2].partition(":")
        if not controllers or "memory" in controllers.split(","):
            relative = Path(group.lstrip("/"))
            yield from (CGROUP / controllers / part for part in (relative, *relative.parents))


def available_memory() -> float:
    """Bytes that can still be allocated, within container and address-space limits."""
    room = [math.inf]
    with suppress(*UNREADABLE):
        room.append(float(psutil.virtual_memory().available))
    for group in _control_groups():
        for limit, used, prefix in MEMORY_FILES:
            found = _numbers(group / limit, group / used)
            # The cache only adds room, and its statistics are slow to read.
            if len(found) == 2 and found[1] < math.inf and found[0] - found[1] < min(room):
                keys = (f"{prefix}inactive_file", f"{prefix}active_file", "slab_reclaimable")
                cache = sum(field(group / "memory.stat", key) or 0 for key in keys)
                room.append(found[0] - found[1] + cache)
    if sys.platform == "linux":
        with suppress(*UNREADABLE):
            process = psutil.Process()
            memory = process.memory_info()
            for kind, taken in ((psutil.RLIMIT_AS, memory.vms), (psutil.RLIMIT_DATA, memory.data)):
                if (cap := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                    room.append(cap - taken)
    return max(min(room), 0)


def fits(size: float) -> bool:
    return size < UNCHECKED_BYTES or size <= available_memory()


def require_memory(size: float, task: str, advice: str) -> None:
    if not fits(size):
        raise MemoryError(
            f"{task} needs about {size / 1e9:.2f} GB, but only "
            f"{available_memory() / 1e9:.2f} GB is available. {advice}"
        )
