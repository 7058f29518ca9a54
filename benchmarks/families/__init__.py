"""Accuracy on eight families of real data, with the target's class mix as found and changed."""

from .tables import main

__all__ = ["main"]
