"""Cells of text as a plain, an HTML or a LaTeX table."""

from __future__ import annotations

import html
import math
import re
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

Cells = Sequence[Sequence[str]]  # the header first
Score = tuple[float, float]  # a mean, and its deviation over the draws

# A bracket or a star that opens a row would be read as part of the command before it.
LATEX = {
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}",
    "<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "±": r"$\pm$",
    "[": "{[}", "]": "{]}", "*": "{*}",
} | {symbol: "\\" + symbol for symbol in "&%$#_{}"}  # fmt: skip


class Best(str):
    """A cell that is set in bold."""


def summary(scores: Sequence[float | None]) -> Score:
    """NaN if one is missing."""
    values = np.array(scores or [None], float)
    return float(values.mean()), float(values.std(ddof=1)) if len(values) > 1 else math.nan


def cell(mean: float | None, deviation: float = math.nan, digits: int = 3) -> str:
    if mean is None or math.isnan(mean):
        return "-"
    return f"{mean:.{digits}f}" + ("" if math.isnan(deviation) else f" ± {deviation:.{digits}f}")


def value_text(value: Any) -> str:
    if isinstance(value, Real) and not isinstance(value, (bool, int)):
        return f"{float(value):g}"
    return " ".join(str(getattr(value, "__name__", value)).split())


def setting_text(setting: Mapping[str, Any]) -> str:
    return ", ".join(f"{name}={value_text(value)}" for name, value in setting.items())


def column(
    scores: Sequence[Score], deviations: bool, best: Any = max, digits: int = 3
) -> list[str]:
    """All that print as the `best` does are marked."""
    top = cell(best((m for m, _ in scores if not math.isnan(m)), default=None), digits=digits)
    return [
        (Best if cell(mean, digits=digits) == top != "-" else str)(
            cell(mean, deviation if deviations else math.nan, digits)
        )
        for mean, deviation in scores
    ]


def _latex(text: str) -> str:
    escaped = re.sub(r"\s+", " ", text).translate(str.maketrans(LATEX))
    return rf"\textbf{{{escaped}}}" if isinstance(text, Best) else escaped


def booktabs(cells: Cells) -> str:
    header, *rows = (" & ".join(map(_latex, row)) + r" \\" for row in cells)
    opening = r"\begin{tabular}{l" + "c" * (len(cells[0]) - 1) + "}"
    lines = opening, r"\toprule", header, r"\midrule", *rows, r"\bottomrule", r"\end{tabular}"
    return "\n".join(lines) + "\n"


class Table:
    """It prints, and shows in a notebook, as its `_cells` with its `_notes` below."""

    def _notes(self) -> list[str]:
        raise NotImplementedError

    def _cells(self, deviations: bool = True) -> list[list[str]]:
        raise NotImplementedError

    def to_latex(self, *, deviations: bool = True) -> str:
        """Write the table for LaTeX.

        Parameters
        ----------
        deviations : bool, default=True
            Show the deviations over the draws. Without them the table is narrower.

        Returns
        -------
        str
            A ``tabular`` for the booktabs package, with the best in bold and the names escaped.
        """
        return booktabs(self._cells(deviations))

    def __repr__(self) -> str:
        cells = [[text.replace("±", "+-") for text in row] for row in self._cells()]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)
        return "\n".join([*lines, "", *self._notes()])

    def _repr_html_(self) -> str:
        def element(text: str, row: int) -> str:
            tag = "td" if row and not isinstance(text, Best) else "th"
            return f"<{tag}>{html.escape(text)}</{tag}>"

        rows = ("".join(element(text, k) for text in row) for k, row in enumerate(self._cells()))
        body = "".join(f"<tr>{row}</tr>" for row in rows)
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self._notes())
        return f"<table>{body}</table>{notes}"
