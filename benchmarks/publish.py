"""Copy the benchmarks' tables and figures into the manual and the README.

A page has a table between ``<!-- NAME -->`` and ``<!-- end -->``, where NAME.md is a result.
It quotes one cell between ``<!--NAME;ROW;COLUMN-->`` and ``<!---->``. ROW is the row's first cell,
or several cells with semicolons between them. Such a quote must not start a line.
"""

from __future__ import annotations

import csv
import re
import shutil
from collections.abc import Sequence
from pathlib import Path

from . import report

DOCS = Path(__file__).parents[1] / "docs"
TABLE = re.compile(r"^<!-- ([\w-]+) -->\n.*?^<!-- end -->$", re.MULTILINE | re.DOTALL)
QUOTE = re.compile(r"<!--([\w-]+);(.+?)-->.*?<!---->")


def quoted(path: Path, address: str) -> str:
    """Return the cell at ``ROW;COLUMN``. Backticks do not count."""
    header, *rows = csv.reader(path.read_text("utf-8").replace("`", "").splitlines())
    *keys, column = address.split(";")
    found = [row for row in rows if row[: len(keys)] == keys]
    if len(found) != 1 or column not in header:
        raise ValueError(f"{path.name} has no single cell at {address}")
    return found[0][header.index(column)]


def publish(results: Path, docs: Path) -> list[str]:
    """Return the tables that have no result, and so stay as they are."""
    missing = set()

    def quote(found: re.Match[str]) -> str:
        if not (path := results / f"{found[1]}.csv").exists():
            missing.add(found[1])
            return found[0]
        return f"<!--{found[1]};{found[2]}-->{quoted(path, found[2])}<!---->"

    def table(found: re.Match[str]) -> str:
        if not (path := results / f"{found[1]}.md").exists():
            missing.add(found[1])
            return found[0]
        return f"<!-- {found[1]} -->\n\n{path.read_text('utf-8')}\n<!-- end -->"

    for page in [*docs.glob("*.md"), *docs.parent.glob("README.md")]:
        page.write_text(QUOTE.sub(quote, TABLE.sub(table, page.read_text("utf-8"))), "utf-8")
    for figure in docs.glob("figures/*.png"):
        if (results / figure.name).exists():
            shutil.copy(results / figure.name, figure)
    return sorted(missing)


def main(arguments: Sequence[str] | None = None) -> None:
    if missing := publish(report.parser(__doc__, data=False).parse_args(arguments).out, DOCS):
        print(f"No results for {', '.join(missing)}; those tables are unchanged.")


if __name__ == "__main__":
    main()
