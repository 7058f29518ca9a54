"""Accuracy on the paper's tasks and on further data."""

from .tables import main, write_tables

__all__ = ["main", "write_tables"]
