"""What `compare` returns."""

from __future__ import annotations

import html
import math
from typing import Any

NOTE = (
    "accuracy: 1-NN on the moved source; labels: by transform_labels or predict; "
    "+-: the deviation over the draws.\n"
    "oracle: the setting was chosen with the target's labels, which no user could do."
)


class Comparison(list[dict[str, Any]]):
    """A list with a dict for each method, which prints as a table.

    The keys are ``method``, ``accuracy``, ``accuracy_std``, ``label_accuracy``,
    ``label_accuracy_std``, ``seconds``, ``setting``, ``oracle`` and ``error``. A figure that a
    method does not give is NaN.
    """

    def to_frame(self) -> Any:
        """A pandas data frame, indexed by method."""
        import pandas as pd

        return pd.DataFrame(list(self)).set_index("method")

    def _cells(self) -> list[list[str]]:
        lines = [["method", "accuracy", "labels", "seconds", "note"]]
        for row in self:
            setting = ", ".join(f"{name}={value:g}" for name, value in row["setting"].items())
            note = f"oracle: {setting}" if row["oracle"] else ""
            if row["error"]:
                note = "failed: " + " ".join(row["error"].split())
            scores = [_score(row[key], row[f"{key}_std"]) for key in ("accuracy", "label_accuracy")]
            seconds = "-" if math.isnan(row["seconds"]) else f"{row['seconds']:.2f}"
            lines.append([row["method"], *scores, seconds, note])
        return lines

    def __repr__(self) -> str:
        cells = self._cells()
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = ("  ".join(map(str.ljust, line, widths)).rstrip() for line in cells)
        return "\n".join([*lines, "", NOTE])

    def _repr_html_(self) -> str:
        rows = (
            "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in line)
            for tag, line in zip(["th"] + ["td"] * len(self), self._cells(), strict=True)
        )
        body = "".join(f"<tr>{row}</tr>" for row in rows)
        return f"<table>{body}</table><p>{html.escape(NOTE)}</p>"


def _score(mean: float, deviation: float) -> str:
    if math.isnan(mean):
        return "-"
    return f"{mean:.3f}" if math.isnan(deviation) else f"{mean:.3f} +- {deviation:.3f}"
