"""Solves that leave out the sure columns, against Clarabel on the whole problem."""

from functools import cache

import numpy as np
import ot
import pytest
import scipy.sparse as sp

from ot_son import SONClassTransport
from ot_son._checks.options import Options
from ot_son._solver import driver, screening
from ot_son._solver.inputs import Inputs

from .. import oracles
from ..problems import clouds
from .test_optimality import assert_certified

SIZE = 150


@pytest.fixture(autouse=True)
def parts(monkeypatch):
    """The number of columns in each problem that screening leaves."""
    counts, part = [], screening.Preference.part
    monkeypatch.setattr(screening, "LEAST_COLUMNS", 0)
    monkeypatch.setattr(
        screening.Preference, "part", lambda s, c, e: counts.append(len(c)) or part(s, c, e)
    )
    return counts


def chain(kind="noisy"):
    """Targets along a line, through three classes whose costs are noisy where they meet."""
    x, rng = np.linspace(-0.5, 2.5, SIZE), np.random.default_rng(0)
    M = (x - np.arange(3)[:, None]) ** 2 + 0.1 * rng.random((3, SIZE))
    p = {"a": np.array([0.7, 0.2, 0.1]), "b": ot.unif(SIZE), "reg": 0.05, "reg_m": (3e-3, np.inf)}
    if kind == "offset":
        M = 7 * (M + rng.normal(size=SIZE) - 3)
        p |= {"reg": 0.35, "a": 5 * p["a"], "b": 5 * p["b"]}
    if kind == "forbidden":
        M[0, 10] = M[1:, 48] = M[:2, 140] = np.inf
    if kind == "unanimous":
        M[1] -= 9
    if kind == "strong":
        M[:, 20:29] = np.array([[0.05], [0], [1]])
        p["reg"] = 0.3
    if kind == "uneven":
        p["b"] = rng.dirichlet(np.full(SIZE, 50))
    if kind == "held":
        p["reg_m"] = (1e3, np.inf)
    return p | {"M": M, "R": 0, "S": sp.diags([1.0, 1.0], [1, 2], (SIZE, SIZE), "csr")}


@cache
def optimum(kind):
    return oracles.optimum(**chain(kind))


def solve(kind, tol=1e-4, max_iter=10_000, method="auto"):
    p = chain(kind)
    inputs = Inputs(*(p[key] for key in ("a", "b", "M", "R", "S", "reg_m")))
    options = Options.checked(method, 0, False, False, max_iter=max_iter, tol=tol, threads=None)
    found = driver.solve(inputs, p["reg"], options, resumable=False)
    assert_certified(p, found.plan, found.log, optimum(kind))
    return found.log


@pytest.mark.parametrize("tol", [1e-3, 1e-6])
@pytest.mark.parametrize("kind", ["noisy", "offset", "forbidden", "unanimous"])
def test_the_unsure_columns_give_the_whole_optimum(kind, tol, parts):
    log = solve(kind, tol)
    assert log["converged"] and len(log["checks"]) == 1 and parts[0] < SIZE / 2


def test_columns_that_move_bring_their_neighbours_in(parts, monkeypatch):
    monkeypatch.setattr(screening, "REACHES", [0] * 10)
    log = solve("strong")
    assert log["converged"] and log["gaps"][0] > 1e-4
    assert len(log["checks"]) == len(parts) and parts[-1] > parts[0]


def test_a_wrong_guess_ends_in_a_whole_solve(parts, monkeypatch):
    monkeypatch.setattr(screening, "REACHES", [0])
    log = solve("strong")
    assert log["converged"] and len(log["checks"]) > len(parts) == 1


def test_the_cap_counts_the_screened_epochs(parts):
    log = solve("noisy", 1e-9, max_iter=3)
    assert parts and log["niter"] == 3 and not log["converged"]


@pytest.mark.parametrize("kind", ["uneven", "held"])
def test_uneven_masses_and_held_rows_are_not_screened(kind, parts):
    assert solve(kind)["converged"] and not parts


def test_a_named_method_solves_the_whole_problem(parts):
    assert solve("noisy", method="saga")["method"] == "saga" and not parts


def test_a_class_fit_keeps_its_labels(rng, parts, monkeypatch):
    (Xs, ys), (Xt, _) = clouds(rng, 300), clouds(rng, 3000, shift=0.3)
    screened = SONClassTransport().fit(Xs, ys, Xt)
    assert parts and max(parts) < 1500
    monkeypatch.setattr(screening, "LEAST_COLUMNS", np.inf)
    assert np.mean(screened.labels_ == SONClassTransport().fit(Xs, ys, Xt).labels_) > 0.999
