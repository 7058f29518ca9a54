"""Copy the benchmarks' tables and figures into the manual.

A page has a table between ``<!-- NAME -->`` and ``<!-- end -->``, where NAME.md is a result.
"""

from __future__ import annotations

import re
import shutil
from collections.abc import Sequence
from pathlib import Path

from . import report

DOCS = Path(__file__).parents[1] / "docs"
TABLE = re.compile(r"^<!-- ([\w-]+) -->\n.*?^<!-- end -->$", re.MULTILINE | re.DOTALL)


def publish(results: Path, docs: Path) -> list[str]:
    """Return the tables that have no result, and so stay as they are."""
    missing = []

    def fresh(found: re.Match[str]) -> str:
        if not (path := results / f"{found[1]}.md").exists():
            missing.append(found[1])
            return found[0]
        return f"<!-- {found[1]} -->\n\n{path.read_text('utf-8')}\n<!-- end -->"

    for page in sorted(docs.glob("*.md")):
        page.write_text(TABLE.sub(fresh, page.read_text("utf-8")), "utf-8")
    for figure in docs.glob("figures/*.png"):
        if (results / figure.name).exists():
            shutil.copy(results / figure.name, figure)
    return missing


def main(arguments: Sequence[str] | None = None) -> None:
    if missing := publish(report.parser(__doc__, data=False).parse_args(arguments).out, DOCS):
        print(f"No results for {', '.join(missing)}; those tables are unchanged.")


if __name__ == "__main__":
    main()
