"""What a call shows while it runs: warnings, and a progress bar."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from tqdm.auto import tqdm

PACKAGE = __name__.partition(".")[0]


def warn(message: str) -> None:
    """Warn at the line of the caller's own code."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == PACKAGE:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)


@contextmanager
def stages(names: Sequence[str], verbose: bool) -> Iterator[Callable[[str], None]]:
    """Show a progress bar if `verbose`, and give the function that begins a later stage."""
    if not verbose:
        yield lambda _: None
        return
    with tqdm(total=len(names), desc=names[0], unit="stage") as bar:

        def begin(stage: str) -> None:
            bar.update(names.index(stage) - bar.n)
            bar.set_description(stage)

        yield begin
        bar.update(len(names) - bar.n)
