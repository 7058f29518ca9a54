"""What both kinds of table keep beside their cells: every setting's scores, and the protocol."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

from .._description import CITATION
from .._stored import require_known_format
from .charts import sensitivity_chart
from .estimators import NO_MAP
from .formats import Table, setting_text, summary, value_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Record = dict[str, Any]

# Of a pickled table. Format 1 has no trials and no protocol. The protocol of format 2 lacks the
# scoring, which was accuracy; the built-in rows, which were all there; and the maps.
FORMAT = 3
POT_ROWS = ("EMD", "Sinkhorn", "lpl1", "l1l2")
OUR_ROWS = {
    "SONTransport": "is transport with a sum-of-norms penalty",
    "SONTransport by class": "transports exactly within the classes that it predicts",
    "SONClassTransport": "is transport with a sum-of-norms penalty, which learns its costs and the "
    "target's class proportions",
}
# With several draws, each leaves out some of the samples, so that the draws differ.
DRAWN_SHARE = 0.8
# With fewer tasks, Wilcoxon's two-sided test cannot fall below 0.05.
FEWEST_TESTED = 6
ORACLE = "oracle: the setting was chosen with the target's labels, which no user could do."


def grouped(records: Iterable[Record], *fields: str) -> dict[Any, list[Record]]:
    groups = defaultdict(list)
    for record in records:
        values = tuple(record[field] for field in fields)
        groups[values if len(values) > 1 else values[0]].append(record)
    return dict(groups)


def score_of(record: Record) -> float | None:
    """A method that moves no source is scored by its own labels."""
    return record.get("label_accuracy") if record["accuracy"] is None else record["accuracy"]


class Results(Table):
    """A table of accuracies, with the runs behind it."""

    trials: Sequence[Record] = ()
    _protocol: Record | None = None

    def _keep(self, trials: Iterable[Record], protocol: Record | None) -> None:
        self.trials, self._protocol, self._format = list(trials), protocol, FORMAT

    def __setstate__(self, state: dict[str, Any]) -> None:
        require_known_format(state.get("_format", 1), FORMAT, "table")
        vars(self).update(state)
        if self._protocol:
            older = {"scoring": "accuracy", "built_in": [*POT_ROWS, *OUR_ROWS], "maps": {}}
            self._protocol = older | self._protocol

    @property
    def _scoring(self) -> str:
        return self._protocol["scoring"] if self._protocol else "accuracy"

    def plot_sensitivity(self, name: str, *, ax: Axes | None = None) -> Axes:
        """Show a tuned row's accuracy at each setting of its grid, with its default marked.

        One parameter gives a curve, with the deviation over the draws, and two give a heat map.
        The accuracy is the mean over the table's tasks. A setting that ever failed is left blank.

        Parameters
        ----------
        name : str
            The row.
        ax : matplotlib.axes.Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes.
        """
        tuned = list(grouped((run for run in self.trials if run["on_grid"]), "method"))
        if str(name) not in tuned:
            raise ValueError(f"name must be one of the tuned rows, {tuned}, not {name!r}")
        runs = grouped((run for run in self.trials if run["method"] == str(name)), "index")
        settings, scores = [own[0] for own in runs.values()], []
        for own in runs.values():
            by_draw = grouped(own, "draw").values()
            scores.append(summary([summary(list(map(score_of, d)))[0] for d in by_draw]))
        grid = [run["setting"] for run in settings if run["on_grid"]]
        axes = {key: [value_text(setting[key]) for setting in grid] for key in grid[0]}
        varied = {key: values for key, values in axes.items() if len(set(values)) > 1} or axes
        if len(varied) > 2:
            raise ValueError(f"name has a grid of {list(varied)}, but at most two can be drawn")
        default = next(k for k, run in enumerate(settings) if run["default"])
        tasks = len(grouped(self.trials, "task"))
        title = f"{name}: the mean over {tasks} tasks" if tasks > 1 else str(name)
        return sensitivity_chart(title, varied, scores, default, self._scoring, ax)

    def describe(self) -> str:
        """Describe the protocol, for a paper's methods section.

        Returns
        -------
        str
            A paragraph on the draws, the classifier, the scoring, and each row's map and tuning.
        """
        if (protocol := self._protocol) is None:
            raise ValueError("this table has no protocol; make it anew, with ot_son 0.6 or later")
        tasks, rows = grouped(self.trials, "task"), grouped(self.trials, "method")
        share = (
            "all labelled samples"
            if protocol["n_draws"] == 1
            else f"{DRAWN_SHARE:.0%} of each class"
        )
        most = protocol["max_samples"]
        sentences = [
            f"We compared the methods on {_counted(len(tasks), 'task')}, using ot_son "
            f"{protocol['version']} and POT {protocol['pot_version']}.",
            f"Each score is the mean {protocol['scoring']} over "
            f"{_counted(protocol['n_draws'], 'draw')} of {share}"
            f"{'' if most is None else f', with at most about {most} samples a side'}; all "
            "methods had the same draws.",
            f"Each method moved the source, and {protocol['classifier']} on the moved source "
            "labelled the target. A method that moves no source was scored by its own labels. No "
            "fit saw a target label, and the features were passed on as given.",
        ]
        if pots := [name for name in protocol["built_in"] if name in POT_ROWS]:
            sentences.append(
                f"{_listed(pots)} had squared Euclidean costs, divided by their spread: the "
                "standard deviation of the doubly centred cost matrix."
            )
        sentences += [
            f"{name} {OUR_ROWS[name]}." for name in protocol["built_in"] if name in OUR_ROWS
        ]
        sentences += [f"{name} had unscaled costs." for name in protocol["raw_costs"]]
        for text in dict.fromkeys(protocol["maps"].values()):
            names = _listed([name for name, own in protocol["maps"].items() if own == text])
            sentences.append(
                f"No source was moved for {names}." if text == NO_MAP
                else f"For {names}, the map was {text}."
            )  # fmt: skip
        grids = {name: _grid_text(runs) for name, runs in rows.items()}
        if tuned := [f"{name} from {text}" for name, text in grids.items() if text]:
            sentences.append(
                'The rows marked "oracle" had the setting with the best score on each task\'s '
                f"target labels: {'; '.join(tuned)}."
            )
        fixed = []
        for name, runs in rows.items():
            default = next(run["setting"] for run in runs if run["default"])
            if default and (protocol["baselines"] == "both" or not grids[name]):
                fixed.append(f"{name} had {setting_text(default)}")
        sentences.append(
            f"The other rows had one setting on all tasks: {'; '.join(fixed)}; the rest were as "
            "constructed." if fixed else "The other rows were not tuned."
        )  # fmt: skip
        if len(tasks) >= FEWEST_TESTED:
            sentences.append(
                "The p-values are from Wilcoxon's two-sided signed-rank test over the tasks, "
                "against the best mean, and are not corrected for the number of methods."
            )
        return " ".join([*sentences, CITATION])

    def _name(self, row: Record) -> str:
        raw = self._protocol["raw_costs"] if self._protocol else ()
        is_raw = row["method"] in raw or row["method"].removesuffix(", fixed") in raw
        return f"{row['method']} (raw costs)" if is_raw else row["method"]

    def _title(self, row: Record) -> str:
        return f"{self._name(row)} (oracle)" if row.get("oracle") else self._name(row)

    def _setting_notes(self) -> list[str]:
        """Name the settings of each grid that failed."""
        failed = (run for run in self.trials if run["on_grid"] and run["error"])
        return [
            f"{name} at {setting_text(runs[0]['setting'])} {failure(runs[0])}"
            for (name, _), runs in grouped(failed, "method", "index").items()
        ]

    def _cost_notes(self) -> list[str]:
        if not (self._protocol and self._protocol["raw_costs"]):
            return []
        spreads = self._protocol["spreads"]
        scales = ", ".join(
            f"{spreads[task]:.3g} on {task}" if task else f"{spreads[task]:.3g}"
            for task in grouped(self.trials, "task")
        )
        return [
            "raw costs: such a row's reg_e is in the data's units, but the Sinkhorn, lpl1 and l1l2 "
            f"rows scale their costs. Their reg=1 is about reg_e={scales}. For other settings on "
            'scaled costs, pass grids={"Sinkhorn": {"reg": [...]}}.'
        ]


def failure(record: Record) -> str:
    return "failed: " + " ".join(record["error"].split())


def _listed(names: list[str]) -> str:
    return f"{', '.join(names[:-1])} and {names[-1]}" if len(names) > 1 else names[0]


def _counted(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"


def _grid_text(runs: list[Record]) -> str:
    grid = [run["setting"] for run in runs if run["on_grid"]]
    values = {key: dict.fromkeys(value_text(s[key]) for s in grid) for key in runs[0]["setting"]}
    return " and ".join(f"{key} in {{{', '.join(own)}}}" for key, own in values.items() if own)
