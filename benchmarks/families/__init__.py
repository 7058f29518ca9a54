"""Accuracy on 18 families of real data, under seven class mixes of the target."""

from .tables import main

__all__ = ["main"]
