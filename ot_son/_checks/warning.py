"""Warn at the line of the caller's own code, and in the caller's names for the arguments."""

from __future__ import annotations

import inspect
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar

PACKAGE = __name__.partition(".")[0]

_names: ContextVar[Mapping[str, str]] = ContextVar("names")


def _in_callers_names(message: str) -> str:
    return re.sub(r"\w+", lambda word: _names.get({}).get(word[0], word[0]), message)


@contextmanager
def renamed(names: Mapping[str, str]) -> Iterator[None]:
    """Within a block, errors and warnings use these other names for `fit`'s arguments."""
    token = _names.set(names)
    try:
        yield
    except (TypeError, ValueError, MemoryError) as error:
        error.args = tuple(_in_callers_names(x) if isinstance(x, str) else x for x in error.args)
        raise
    finally:
        _names.reset(token)


def warn(message: str) -> None:
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == PACKAGE:
        frame, level = frame.f_back, level + 1
    warnings.warn(_in_callers_names(message), UserWarning, stacklevel=level)
