"""The studies of the paper's appendix."""

from .appendix import main, recovery

__all__ = ["main", "recovery"]
