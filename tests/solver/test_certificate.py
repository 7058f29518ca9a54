"""Methods that lie can cost time, or be refused, but never get a false gap."""

import numpy as np
import pytest

from ot_son import _kernels, son_regularized
from ot_son._solver.proximal_point import ProximalPoint
from ot_son._solver.saga import Saga
from ot_son._solver.short_side import ShortSide
from ot_son._solver.smoothed import SmoothedGradient

from ..problems import make, relaxed
from . import test_marginals, test_short_side
from .test_optimality import assert_certified, optimum

CASES = {
    "stochastic": (ProximalPoint, "stochastic", "uneven", ("rows", "columns")),
    "relaxed": (ProximalPoint, "stochastic", "relaxed", ("rows", "columns")),
    "KL": (ProximalPoint, "stochastic", "KL", ("rows", "columns")),
    "partial": (ProximalPoint, "stochastic", "partial", ("rows", "columns")),
    "saga": (Saga, "saga", "forbidden_inf", ("rows", "columns")),
    "spectral": (SmoothedGradient, "spectral", "gaussian", ("plan", "huber")),
    "short side": (ShortSide, "auto", None, ("duals",)),
}
LIES = {
    "shifted": lambda x: x + 10,
    "scaled": lambda x: 1000 * x,
    "negated": lambda x: -x,
    "zero": lambda x: 0 * x,
    "huge": lambda x: x + 1e18,
    "infinite": lambda x: x + np.inf,
    "NaN": lambda x: x * np.nan,
    "partly NaN": lambda x: np.where(x > 0, np.nan, x).astype(np.result_type(x))[()],
}


def problem_of(kind):
    if kind is None:
        return test_short_side.problem(3, 50), test_short_side.optimum(3, 50, "exact", False)
    if kind in ("KL", "partial"):
        return relaxed("uneven", kind), test_marginals.optimum("uneven", kind)
    return make(kind), optimum(kind, 0)


@pytest.mark.parametrize("lie", LIES)
@pytest.mark.parametrize("case", CASES)
def test_a_false_witness_gives_a_true_bound(monkeypatch, case, lie):
    cls, method, kind, fields = CASES[case]
    (p, best), honest = problem_of(kind), cls.witness
    for field in (*fields, "potential"):

        def witness(self, field=field):
            true = honest(self)
            return true._replace(**{field: LIES[lie](getattr(true, field))})

        monkeypatch.setattr(cls, "witness", witness)
        plan, log = son_regularized(**p, method=method, numItermax=12, log=True, warn=False)
        assert_certified(p, plan, log, best)


@pytest.mark.parametrize("lie", LIES)
@pytest.mark.parametrize("case", ["stochastic", "relaxed", "KL", "partial", "spectral"])
def test_a_false_iterate_gives_a_true_value(monkeypatch, case, lie):
    cls, method, kind, _ = CASES[case]
    (p, best), honest, calls = problem_of(kind), cls.primal, []

    def primal(self):
        calls.append(None)
        iterate, fused = honest(self)
        return (iterate, fused) if len(calls) == 1 else (LIES[lie](iterate), (~fused[0], ~fused[1]))

    monkeypatch.setattr(cls, "primal", primal)
    plan, log = son_regularized(**p, method=method, numItermax=12, log=True, warn=False)
    assert_certified(p, plan, log, best)


@pytest.mark.parametrize(
    ("case", "field", "lie"),
    [
        ("stochastic", "rows", lambda x: x[1:]),
        ("stochastic", "columns", lambda x: x[:, :2].copy()),
        ("stochastic", "potential", lambda x: x[1:]),
        ("spectral", "plan", lambda x: x[1:]),
        ("short side", "order", lambda x: 0 * x),  # one edge's dual, counted many times
        ("short side", "order", lambda x: x + 1),
    ],
)
def test_a_malformed_witness_is_an_error(monkeypatch, case, field, lie):
    cls, method, kind, _ = CASES[case]
    honest = cls.witness
    monkeypatch.setattr(
        cls, "witness", lambda self: (w := honest(self))._replace(**{field: lie(getattr(w, field))})
    )
    with pytest.raises(RuntimeError, match="fault in ot_son"):
        son_regularized(**problem_of(kind)[0], method=method)


def test_a_bound_above_the_value_is_an_error(monkeypatch):
    build = _kernels.dual_costs

    def too_high(problem, rows, columns, out, workers):
        build(problem, rows, columns, out, workers)
        out += 10

    monkeypatch.setattr(_kernels, "dual_costs", too_high)
    with pytest.raises(RuntimeError, match="lower bound is above the value"):
        son_regularized(**make("plain"))
