"""The check that every stored format shares."""

from __future__ import annotations


def require_known_format(stored: int, newest: int, what: str) -> None:
    if stored > newest:
        raise ValueError(f"this {what} is stored in format {stored}; upgrade ot_son")
