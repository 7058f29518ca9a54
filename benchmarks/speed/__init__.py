"""Time and memory, as ratios to peers measured in the same run."""

from .solver import main

__all__ = ["main"]
