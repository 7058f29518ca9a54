"""Choose among the methods on the host, by a problem's size and its marginals."""

from __future__ import annotations

from .._machine.memory import fits, require_memory
from .marginals import Exact, Kind, Partial
from .method import OnHost, Size
from .proximal_point import ProximalPoint, Small
from .saga import Saga
from .short_side import ShortSide
from .smoothed import SmoothedGradient

NAMED: dict[str, type[OnHost]] = {m.name: m for m in (ProximalPoint, SmoothedGradient, Saga)}
METHODS: list[type[OnHost]] = [*NAMED.values(), Small, ShortSide]
# Bytes a cell for the copies, with a dummy row and column, on which a partial plan is rounded.
PARTIAL_BYTES = 24


def column_graph_bytes(m: int, n: int, edges: int) -> float:
    """The memory of a solve with few rows and a sparse S, to a gap of 1e-3."""
    return ShortSide.peak_bytes(Size(m, n, 0, edges, 1e-3))


def choose(size: Size, name: str, extra: float = 0, kind: Kind = Exact) -> list[type[OnHost]]:
    """The phases of the method with that `name`, if they fit in memory beside `extra` bytes.

    Among those that take that `kind` of marginals, "auto" is the smoothed gradient method if the
    graphs are dense or nothing else fits, and otherwise the proximal-point method, in the form that
    suits the plan's shape. What "torch" leaves to the host is chosen in the same way.
    """
    able = [method for method in METHODS if kind in method.takes]
    if kind is Partial:
        extra += PARTIAL_BYTES * size.cells

    def need(method: type[OnHost]) -> float:
        return method.peak_bytes(size) + extra

    first: type[OnHost] = ProximalPoint
    if name in NAMED:
        first = NAMED[name]
    elif SmoothedGradient in able and size.dense and not Small.suits(size):
        first = SmoothedGradient
    else:
        if ShortSide in able and ShortSide.suits(size):
            first = ShortSide
        elif Small in able and Small.suits(size):
            first = Small
        if SmoothedGradient in able and not fits(need(first)):
            first = SmoothedGradient if need(SmoothedGradient) < need(first) else first
    if first not in able:
        what = "m" if kind is Partial else 'unbalanced_type="KL"'
        raise ValueError(f'method="{name}" cannot take {what}; use "auto", "stochastic" or "torch"')
    if not fits(need(first)):
        advice = "Use fewer samples, or sparser R and S (a smaller n_neighbors)"
        if size.itemsize == 8 and first.name == ProximalPoint.name:
            advice += ", or a tolerance of 1e-4, which allows float32"
        lightest = min((method for method in NAMED.values() if method in able), key=need)
        if need(lightest) < need(first):
            advice += f'; method="{lightest.name}" needs {need(lightest) / 1e9:.2f} GB'
        task = f'This {size.m} x {size.n} problem with {size.edges} edges (method="{first.name}")'
        require_memory(need(first), task, advice + ".")
    may_give_up = first in (Small, SmoothedGradient)
    return [first, ProximalPoint] if may_give_up and fits(need(ProximalPoint)) else [first]
