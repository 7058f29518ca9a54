"""Each kernel against its NumPy twin, on every vector path of this machine."""

import numpy as np
import pytest
from scipy.optimize import linprog

from ot_son import _kernels, son_regularized
from ot_son._checks.options import Options
from ot_son._machine.threads import Team
from ot_son._solver.graph import PairWeights, group_by
from ot_son._solver.inputs import Inputs
from ot_son._solver.methods.saga import Saga
from ot_son._solver.methods.schedule import schedule
from ot_son._solver.problem import normalise

from .. import oracles
from ..problems import make

pytestmark = pytest.mark.usefixtures("vector_path")
precisions = pytest.mark.parametrize(("dtype", "atol"), [(np.float32, 2e-5), (np.float64, 1e-12)])
shapes = pytest.mark.parametrize(("m", "n"), [(1, 1), (2, 15), (17, 33), (70, 600)])


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def random_graph(rng, size, density=0.3):
    W = rng.random((size, size)) * (rng.random((size, size)) < density)
    W[0, -1] = 1
    return PairWeights(W, "R", size).graph(4.0)


def close(actual, expected, atol=1e-12):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=atol)


@precisions
@pytest.mark.parametrize(("lanes", "workers"), [(1, 1), (3, 1), (8, 2)])
def test_sweep_edges(rng, dtype, atol, lanes, workers):
    graph = random_graph(rng, 40)
    plan = rng.random((40, 48)).astype(dtype)
    memory = (0.1 * rng.normal(size=(len(graph), 48))).astype(dtype)
    X, Y = plan.astype(float), memory.astype(float)
    order, fused = schedule(graph, lanes, rng), np.zeros(len(graph), np.uint8)
    _kernels.sweep_edges(plan, memory, graph, order, fused, 0.7, 5, workers)
    for start, stop in order.spans[order.rounds].reshape(-1, 2):
        for e in order.edges[start:stop]:
            i, k = graph.heads[e], graph.tails[e]
            X[i], X[k], Y[e], inside = oracles.pair_step(X[i], X[k], Y[e], graph.weights[e], 0.7)
            assert fused[e] == inside
    assert 0 < fused.mean() < 1
    close(plan, X, atol)
    close(memory, Y, atol)


@pytest.mark.parametrize(
    ("dtype", "kept", "atol"),
    [(np.float32, np.float16, 1e-2), (np.float32, np.float32, 2e-5), (float, float, 1e-12)],
)
def test_sweep_edges_on_the_state_in_a_fixed_order(rng, dtype, kept, atol):
    if kept == np.float16 and not _kernels.has_halves():
        pytest.skip("this vector path has no float16")
    graph, state = random_graph(rng, 40), rng.normal(size=(40, 48)).astype(dtype)
    memory = (0.1 * rng.normal(size=(len(graph), 48))).astype(kept)
    P, Y = state.astype(float), memory.astype(float)
    order, fused = schedule(graph, 3, rng), np.zeros(len(graph), np.uint8)
    for start, stop in order.spans[order.rounds].reshape(-1, 2):
        for e in order.edges[start:stop]:
            i, k = graph.heads[e], graph.tails[e]
            fresh = oracles.pair_step(*np.maximum(P[[i, k]], 0), Y[e], graph.weights[e], 0.7)[2]
            P[[i, k]] += 0.7 * np.outer([-1, 1], fresh - Y[e])
            Y[e] = fresh
    scratch = np.zeros((3, 48), dtype)
    _kernels.sweep_edges(state, memory, graph, order, fused, 0.7, 5, 2, False, scratch)
    close(state, P, atol)
    close(memory, Y, atol)


@pytest.mark.parametrize(("size", "density"), [(2, 1), (300, 0.02), (120, 1), (50, 0)])
@pytest.mark.parametrize("lanes", [2, 8, 64])
def test_schedule_takes_each_edge_once_and_shares_no_vertex(rng, size, density, lanes):
    graph = random_graph(rng, size, density)
    order = schedule(graph, lanes, rng)
    taken = []
    for spans in order.spans:
        edges = [order.edges[start:stop] for start, stop in spans]
        touched = [set(graph.heads[e]) | set(graph.tails[e]) for e in edges]
        assert sum(map(len, touched)) == len(set().union(*touched))
        taken += edges
    assert sorted(np.concatenate(taken)) == list(range(len(graph)))


@precisions
@pytest.mark.parametrize("softness", [0, 0.4])
def test_project_rows(rng, dtype, atol, softness):
    state, plan = rng.normal(size=(2, 30, 48)).astype(dtype)
    state[:, 41:] = _kernels.CLOSED
    plan[:5] -= 10
    masses, potential = 3 * rng.random(30), rng.normal(size=30)
    masses[[0, 7]] = 0
    p = plan + np.minimum(state, 0).astype(float) - 0.5 * potential[:, None]
    t = np.array([oracles.threshold(x, a, softness / 0.5) for x, a in zip(p, masses, strict=True)])
    _kernels.project_rows(state, plan, masses, softness, potential, 0.5, 2)
    close(state[:, :41], (p - t[:, None])[:, :41], atol)
    close(potential, -t / 0.5, atol)


@precisions
@pytest.mark.parametrize("recentre", [False, True])
def test_turn(rng, dtype, atol, recentre):
    source, centre = rng.normal(size=(48, 80)).astype(dtype), rng.random((80, 48)).astype(dtype)
    state, plan = np.empty((2, 80, 48), dtype)
    moved = np.maximum(source.T, 0) if recentre else centre.copy()
    expected = source.T + moved - centre
    _kernels.turn(source, state, plan, centre if recentre else None, 2)
    close(state, expected, atol)
    close(plan, np.maximum(expected, 0), atol)
    close(centre, moved, 0)


@precisions
def test_turn_with_momentum(rng, dtype, atol):
    source, (centre, last) = rng.normal(size=(48, 80)).astype(dtype), rng.random((2, 80, 48), dtype)
    source[3, 5] = _kernels.CLOSED
    state, plan = np.empty((80, 48), dtype), np.maximum(source.T, 0)
    ahead = plan + 0.4 * (plan - last)
    expected = ahead + 0.5 * (source.T - centre)
    expected[5, 3] = _kernels.CLOSED
    _kernels.turn(source, state, None, centre, 2, last, 0.4, 0.5)
    close(state, expected, atol)
    close(centre, ahead, atol)
    close(last, plan, 0)


@precisions
def test_soften(rng, dtype, atol):
    lines, weights = rng.normal(size=(19, 4)).astype(dtype), rng.random((19, 19), dtype)
    np.fill_diagonal(weights, 0)
    gram, (slack, stiffest) = lines @ lines.T, np.zeros((2, 19), dtype)
    lengths = np.linalg.norm(lines[:, None] - lines, axis=2)
    stiffness = weights / np.maximum(lengths, 2)
    _kernels.soften(gram, weights, gram.diagonal().copy(), 2, slack, stiffest)
    close(gram, -stiffness, atol)
    close(slack, (weights * lengths - stiffness * lengths**2).sum(axis=0), atol)
    close(stiffest, stiffness.max(axis=0), atol)


@precisions
def test_descend_and_review(rng, dtype, atol):
    ahead, last, slopes, steps, plan = 0.5 + rng.random((5, 7, 19), dtype)
    u, (v, uphill, paid, least) = rng.random(7, dtype) - 1, rng.random((4, 19), dtype)
    reduced = slopes - u[:, None] - v
    _kernels.descend(ahead, slopes, steps, u, v, plan)
    _kernels.review(ahead, last, plan, slopes, steps, u, v, uphill, paid, least)
    close(plan, np.maximum(ahead - steps * reduced, 0), atol)
    close(uphill, ((ahead - plan) / steps * (plan - last)).sum(axis=0), atol)
    close(paid, (reduced * plan).sum(axis=0), atol)
    close(least, reduced.min(axis=0), atol)


@precisions
def test_rebuild_change_step_and_positive_part(rng, dtype, atol):
    state, centre = np.full((16, 32), _kernels.CLOSED, dtype), rng.random((16, 32)).astype(dtype)
    costs, u, v = rng.normal(size=(9, 21)), rng.normal(size=9), rng.normal(size=21)
    costs[2, 3] = np.inf
    expected = np.full((16, 32), _kernels.CLOSED)
    expected[:9, :21] = np.maximum(centre[:9, :21] - 0.3 * (costs - u[:, None] - v), -1e30)
    _kernels.rebuild(state, centre, costs, u, v, 0.6, 2)
    _kernels.change_step(state, centre, 0.5, 2)
    close(state, expected.astype(dtype), atol)
    _kernels.positive_part(state, centre, 2)
    close(centre, np.maximum(expected, 0), atol)


@pytest.mark.parametrize("dtype", [np.float16, np.float32, np.float64])
@pytest.mark.parametrize(("m", "n"), [(2, 2), (17, 33), (35, 9)])
def test_duals_are_clipped_in_float64(rng, dtype, m, n):
    if dtype == np.float16 and not _kernels.has_halves():
        pytest.skip("this vector path has no float16")
    rows, columns = random_graph(rng, m), random_graph(rng, n)
    Y, Z = (rng.normal(size=(len(g), 48)).astype(dtype) / 2 for g in (rows, columns))
    Y[:, n:] = Z[:, m:] = 0  # the padding
    costs = rng.normal(size=(m, n))
    expected = costs + oracles.pull(m, rows.heads, rows.tails, rows.weights, Y[:, :n])
    expected += oracles.pull(n, columns.heads, columns.tails, columns.weights, Z[:, :m]).T
    _kernels.add_row_duals(costs, Y, rows, 2)
    _kernels.add_column_duals(costs, Z, columns, np.empty((2, 8, m)))
    close(costs, expected)


@shapes
def test_matrix_passes(rng, m, n):
    X, M, x, y = rng.random((m, n)), rng.normal(size=(m, n)), rng.random(m), rng.random(n)
    heads, tails = rng.integers(m, size=(2, 9))
    for kernel, arguments, expected in [
        (_kernels.row_minima, (M, y), (M - y).min(axis=1)),
        (_kernels.column_minima, (M, x), (M.T - x).min(axis=1)),
        (_kernels.reduce_costs, (M, x, y, 3.0), 3 * (M - x[:, None] - y)),
        (_kernels.row_costs, (X, M, x, y), (X * (M - x[:, None] - y)).sum(axis=1)),
        (_kernels.row_distances, (X, heads, tails), ((X[heads] - X[tails]) ** 2).sum(axis=1)),
        (_kernels.transpose, (X,), X.T),
        (_kernels.row_sums, (X, y), X @ y),
        (_kernels.column_sums, (X, x), x @ X),
        (_kernels.widen, (np.pad(X, (0, 3)).astype(np.float32),), X.astype(np.float32)),
    ]:
        out = np.full(expected.shape, np.nan)
        kernel(*arguments, out, 2)
        close(out, expected)
    expected = X * np.outer(x, y)
    _kernels.scale_plan(X, x, y, 2)
    close(X, expected)


@shapes
def test_averages(rng, m, n):
    X = rng.random((m, n))
    rows, columns = rng.permutation(m) % min(m, 3), rng.permutation(n) % min(n, 4)
    means = np.array(
        [[X[rows == i][:, columns == j].mean() for j in set(columns)] for i in set(rows)]
    )
    _kernels.average_rows(X, *group_by(rows, rows.max() + 1), 2)
    _kernels.average_columns(X, *group_by(columns, columns.max() + 1), 2)
    close(X, means[rows][:, columns])


@pytest.mark.parametrize("seed", range(20))
def test_route_finds_the_maximum_flow(seed):
    rng = np.random.default_rng(seed)
    m, n = rng.integers(1, 12, size=2)
    cells = rng.random((m, n)) < 0.3
    plan, lack = cells * rng.random((m, n)) * (seed % 2), rng.random(m + n)
    sums = np.vstack([np.kron(np.eye(m), np.ones(n)), np.kron(np.ones(m), np.eye(n))])
    limits = sums @ plan.ravel() + lack
    most = linprog(
        -np.ones(m * n), sums, limits, bounds=[(0, None if c else 0) for c in cells.flat]
    )
    _kernels.route(plan, cells.view(np.uint8), lack, np.empty((3, m + n), np.int64))
    assert plan.min() >= 0 and not plan[~cells].any()
    close(plan.sum(), -most.fun, 1e-9)
    close(sums @ plan.ravel() + lack, limits)


def test_saga_is_the_published_update(rng):
    p = make("asymmetric", shape=(5, 4))
    problem = normalise(Inputs(p["a"], p["b"], p["M"], p["R"], p["S"], None), p["reg"], Team(1, 0))
    solver = Saga(problem, Options.checked("saga", 0, False, False, i=1, t=0, n=1), None)
    sides = [
        (s.masses, list(zip(s.graph.heads, s.graph.tails, s.graph.weights, strict=True)))
        for s in problem.sides
    ]
    picks = rng.integers(solver.terms, size=400)
    expected = oracles.published_saga(
        solver.plan.copy(), problem.reduced_costs(), sides, picks, 0.05, 0.9, 0.03
    )
    _kernels.saga_steps(*solver.sides, picks, 0.05, 0.9, 0.03 * solver.terms)
    close(solver.plan, expected)


@pytest.mark.parametrize("shape", [(7, 9), (131, 150)])
def test_whole_solve(shape):
    p = make("sparse", shape=shape)
    plan, log = son_regularized(**p, method="stochastic", stopThr=1e-3, log=True)
    oracles.assert_feasible(plan, p["a"], p["b"])
    assert log["converged"] and log["value"] == pytest.approx(oracles.objective(plan, **p), 1e-12)


def test_floating_point_mode_is_untouched():
    son_regularized(**make("plain"))
    assert np.float32(1e-38) / np.float32(100) > 0
