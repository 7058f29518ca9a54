"""The Newton step on the potentials, against dense linear algebra and the dual objective."""

import numpy as np
import pytest

from ot_son import _kernels
from ot_son._geometry.graphs import Graph
from ot_son._solver import newton
from ot_son._solver.marginals import Quadratic
from ot_son._solver.problem import Side
from ot_son._solver.sweeps import SideDuals, step_both_potentials

M, N = 37, 29
DTYPES = [np.float32, np.float64]


def padded_state(rng, dtype, mean=-1.0):
    """With a closed cell, and a row and a column that hold nothing."""
    state = np.full((48, 32), _kernels.CLOSED, dtype)
    state[:M, :N] = rng.normal(mean, 1, (M, N)) / 100
    state[3, :N] = state[:M, 5] = -1
    state[0, 0] = _kernels.CLOSED
    return state


def marginals(X):
    return np.r_[X.sum(axis=1, dtype=float), X.sum(axis=0, dtype=float)]


@pytest.mark.parametrize("share", [0, 1e9], ids=["dense", "sparse"])
def test_the_step_solves_the_damped_system(rng, monkeypatch, share):
    monkeypatch.setattr(newton, "SPARSE_SHARE", share)
    monkeypatch.setattr(newton, "CG_TOLERANCE", 0)
    plan, steps = padded_state(rng, np.float64)[:M, :N], rng.random((M, N))
    cross, residual = steps * (plan > 0), rng.normal(size=M + N)
    hessian = np.diag(marginals(cross) + rng.uniform(0.01, 1, M + N))
    hessian[:M, M:], hessian[M:, :M] = cross, cross.T
    move, after = newton.newton_step(
        lambda move: residual - hessian @ move, residual, newton.on_support(plan, steps),
        hessian.diagonal(), iterations=500,
    )  # fmt: skip
    assert move == pytest.approx(np.linalg.solve(hessian, residual), abs=1e-2)
    assert np.abs(after).max() < 1e-4


@pytest.mark.parametrize("softness", [(0, 0), (0, 0.3), (0.2, 0.3)])
@pytest.mark.parametrize("dtype", DTYPES)
def test_steps_raise_the_dual_until_the_marginals_hold(rng, dtype, softness):
    state, step = padded_state(rng, dtype), 0.7
    state[3, :N] = state[:M, 5] = -0.01
    first = state.astype(float)
    sides = [
        SideDuals(
            Side(Quadratic(np.full(k, 1 / k), soft), np.zeros(k), Graph.empty(k)),
            1,
            dtype,
            None,
        )
        for k, soft in zip((M, N), softness, strict=True)
    ]
    duals = []
    for _ in range(60):
        plan = np.maximum(state[:M, :N].astype(float), 0)
        value = sum(own.side.marginal.dual_value(own.potential) for own in sides)
        duals.append(value - np.sum(plan**2) / (2 * step))
        step_both_potentials(state, *sides, step)
    assert np.diff(duals).min() > -100 * np.finfo(dtype).eps * abs(duals[0])
    wanted = np.concatenate([own.side.marginal.sums(own.potential) for own in sides])
    assert marginals(plan) == pytest.approx(wanted, abs=1e-7)
    first[:M, :N] += step * np.add.outer(*(own.potential for own in sides))
    assert state == pytest.approx(first, abs=1e-7)
