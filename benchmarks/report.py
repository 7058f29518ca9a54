"""Command-line options, tables and figures that all experiments share."""

from __future__ import annotations

import argparse
import csv
import sys
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from ot_son._comparison.formats import Best, booktabs

from .data import DataError


def parser(description: str | None, *, data: bool = True) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(description=description)
    if data:
        result.add_argument("--data", type=Path, help="folder of the public data files")
    result.add_argument("--out", type=Path, default=Path("results"), help="folder to write to")
    return result


def run_experiments(
    description: str | None,
    experiments: Mapping[str, Callable[[Path | None, Path], None]],
    arguments: Sequence[str] | None,
) -> None:
    """Run the experiments that the command line names, or all of them."""
    options = parser(description)
    options.add_argument("names", nargs="*", help=f"any of {', '.join(experiments)}; default all")
    given = options.parse_args(arguments)
    if unknown := set(given.names) - set(experiments):
        options.error(f"unknown experiment {min(unknown)}; choose from {', '.join(experiments)}")
    for name in given.names or experiments:
        print(f"Running {name}", file=sys.stderr, flush=True)
        experiments[name](given.data, given.out)


def launch(main: Callable[[], None]) -> None:
    try:
        main()
    except DataError as error:
        sys.exit(str(error))


def write_table(stem: Path, header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    """Write CSV, Markdown and LaTeX files, and print the Markdown."""
    table = [[x if isinstance(x, str) else str(x) for x in row] for row in (header, *rows)]
    stem.parent.mkdir(parents=True, exist_ok=True)
    with stem.with_suffix(".csv").open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows(table)
    marked = ([f"**{x}**" if isinstance(x, Best) else x for x in row] for row in table)
    lines = ["| " + " | ".join(row) + " |" for row in marked]
    markdown = "\n".join([lines[0], "|" + "---|" * len(header), *lines[1:], ""])
    stem.with_suffix(".md").write_text(markdown, encoding="utf-8")
    stem.with_suffix(".tex").write_text(booktabs(table), encoding="utf-8")
    print(f"\n{stem.name}\n\n{markdown}", flush=True)


def panels(rows: int, columns: int, size: tuple[float, float] = (3.4, 2.9)) -> Any:
    """A grid of axes on a figure that needs no display."""
    from matplotlib.figure import Figure

    figure = Figure((size[0] * columns, size[1] * rows), layout="constrained")
    return figure.subplots(rows, columns, squeeze=False)


def save(axes: Any, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    axes.flat[0].figure.savefig(path, dpi=90)
    print(f"Saved {path}", flush=True)
