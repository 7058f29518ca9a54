"""Refuse work that cannot fit in memory."""

from __future__ import annotations

from .limits import available_memory

# Requests below this size skip the look at the limits, which would slow tiny solves.
UNCHECKED_BYTES = 32e6


def fits(size: float) -> bool:
    return size < UNCHECKED_BYTES or size <= available_memory()


def require_memory(size: float, task: str, advice: str) -> None:
    if not fits(size):
        raise MemoryError(
            f"{task} needs about {size / 1e9:.2f} GB, but only "
            f"{available_memory() / 1e9:.2f} GB is available. {advice}"
        )
