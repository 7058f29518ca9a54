"""Each kernel against its NumPy twin, on every vector path of this machine."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog
from scipy.sparse.csgraph import connected_components

from ot_son import _kernels, son_regularized
from ot_son._input.options import Options
from ot_son._input.relaxation import Relaxation
from ot_son._machine.threads import Team
from ot_son._solver.batch import stacked_weights
from ot_son._solver.inputs import Inputs, PairWeights
from ot_son._solver.problem import normalise
from ot_son._solver.saga import Saga
from ot_son._solver.sweeps import aligned_zeros, schedule
from ot_son._solver.witness import EdgeDuals, ListedDuals, dual_costs

from .. import oracles
from ..problems import make

pytestmark = pytest.mark.usefixtures("vector_path")
precisions = pytest.mark.parametrize(("dtype", "atol"), [(np.float32, 2e-5), (np.float64, 1e-12)])
shapes = pytest.mark.parametrize(("m", "n"), [(1, 1), (2, 15), (17, 33), (70, 600)])


def random_graph(rng, size, density=0.3):
    W = rng.random((size, size)) * (rng.random((size, size)) < density)
    W[0, -1] = 1
    return PairWeights.checked(W, "R", size).graph(4.0)


def close(actual, expected, atol=1e-12):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=atol)


@pytest.mark.parametrize(
    ("dtype", "kept", "atol"),
    [(np.float32, np.float16, 1e-2), (np.float32, np.float32, 2e-5), (float, float, 1e-12)],
)
@pytest.mark.parametrize(("lanes", "workers", "seed"), [(1, 1, 5), (3, 2, None), (8, 2, 5)])
def test_sweep_edges(rng, dtype, kept, atol, lanes, workers, seed):
    if kept == np.float16 and not _kernels.has_float16():
        pytest.skip("this vector path has no float16")
    graph, state = random_graph(rng, 40), rng.normal(size=(40, 48)).astype(dtype)
    memory = (0.1 * rng.normal(size=(len(graph), 48))).astype(kept)
    P, Y = state.astype(float), memory.astype(float)
    order, fused = schedule(graph, lanes, rng), rng.integers(2, size=len(graph), dtype=np.uint8)
    before = order.edges.copy()
    _kernels.sweep_edges(state, memory, graph, order, fused, 0.7, seed, workers)
    assert np.array_equal(order.edges, before) == (seed is None)
    for start, stop in order.spans[order.rounds].reshape(-1, 2):
        for e in order.edges[start:stop]:
            i, k = graph.heads[e], graph.tails[e]
            *_, fresh, inside = oracles.pair_step(*P[[i, k]].clip(0), Y[e], graph.weights[e], 0.7)
            P[[i, k]] += 0.7 * np.outer([-1, 1], fresh - Y[e])
            Y[e] = fresh
            assert fused[e] == inside
    assert 0 < fused.mean() < 1
    close(state, P, atol)
    close(memory, Y, atol)


@pytest.mark.parametrize("was_fused", [0, 1])
def test_a_step_beyond_float16_ends_on_the_ball(rng, was_fused):
    if not _kernels.has_float16():
        pytest.skip("this vector path has no float16")
    graph, step = random_graph(rng, 2), 1e-7
    signs = rng.choice([-1, 1], 48)
    state, memory = np.array([signs, -signs], np.float32), np.zeros((1, 48), np.float16)
    fused = np.array([was_fused], np.uint8)
    _kernels.sweep_edges(state, memory, graph, schedule(graph, 1, rng), fused, step, None, 1)
    expected = graph.weights * signs / np.sqrt(48)
    np.testing.assert_allclose(memory[0], expected, rtol=1e-3)
    close(state, np.outer([1, -1], signs - step * expected), 2e-7)
    assert not fused[0]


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
    state, transposed = rng.normal(size=(32, 48)).astype(dtype), np.empty((48, 32), dtype)
    state[:5] -= 10
    state[30:] = state[:, 41:] = _kernels.CLOSED
    masses, potential = 3 * rng.random(30), rng.normal(size=30)
    masses[[0, 7]] = 0
    p = state[:30] - 0.5 * potential[:, None]
    t = np.array([oracles.threshold(x, a, softness / 0.5) for x, a in zip(p, masses, strict=True)])
    _kernels.project_rows(state, masses, softness, potential, 0.5, transposed, 2)
    close(state[:30, :41], (p - t[:, None])[:, :41], atol)
    close(potential, -t / 0.5, atol)
    close(transposed, state.T, 0)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("misaligned", [0, 1])
def test_a_state_beyond_the_cache_is_transposed(rng, dtype, misaligned):
    state, block = rng.random((1040, 1024), dtype), aligned_zeros((1025, 1040), dtype).ravel()
    transposed = block[misaligned:][: state.size].reshape(1024, 1040)
    _kernels.project_rows(state, np.ones(1030), 0, np.zeros(1030), 1, transposed, 2)
    np.testing.assert_array_equal(transposed, state.T)
    assert not block[misaligned + state.size :].any()


@precisions
@pytest.mark.parametrize("softness", [0, 0.4])
@pytest.mark.parametrize(("length", "width"), [(3, 16), (20, 32)])
def test_short_rows_and_their_jacobian(rng, dtype, atol, softness, length, width):
    state, shifts = np.full((50, width), _kernels.CLOSED, dtype), np.zeros((1, width), dtype)
    state[:, :length], shifts[0, :length] = rng.normal(size=(50, length)), rng.normal(size=length)
    masses, potential, blocks = rng.random(50), np.zeros(50), np.zeros((4, width + 1, width))
    shifted = (state + shifts)[:, :length].astype(float)

    def plan(P):
        t = [oracles.threshold(x, a, softness / 0.5) for x, a in zip(P, masses, strict=True)]
        return np.maximum(P - np.c_[t], 0)

    _kernels.short_rows(state, shifts, masses, softness, potential, 0.5, blocks, 2)
    sums = blocks.sum(axis=0)[: length + 1, :length]
    close(state[:, :length].clip(0), plan(shifted), atol)
    close(sums[0], plan(shifted).sum(axis=0), atol)
    changes = [(plan(shifted + 1e-6 * e) - plan(shifted)).sum(axis=0) for e in np.eye(length)]
    close(sums[1:], np.array(changes) / 1e-6, 1e-3)


@precisions
def test_extrapolate(rng, dtype, atol):
    state, (centre, last) = rng.normal(size=(80, 48)).astype(dtype), rng.random((2, 80, 48), dtype)
    state[5, 3] = _kernels.CLOSED
    plan = np.maximum(state, 0)
    ahead = plan + 0.4 * (plan - last)
    expected = ahead + 0.5 * (state - centre)
    expected[5, 3] = _kernels.CLOSED
    _kernels.extrapolate(state, centre, last, 0.4, 0.5, 2)
    close(state, expected, atol)
    close(centre, ahead, atol)
    close(last, plan, 0)


@precisions
def test_row_residuals(rng, dtype, atol):
    state, centre, plan = (rng.random((3, 32, 48)) / 8).astype(dtype)
    state[:, 37:], state[0, 3], plan[0, 3] = _kernels.CLOSED, _kernels.CLOSED, 0
    rows, (sums, least) = np.arange(0, 20, 3), np.empty((2, 7))
    slopes, held = (centre - state.astype(float))[rows, :37], plan[rows, :37].astype(float)
    cells = np.sum(held * (slopes - slopes.min(axis=1, keepdims=True)))
    close(_kernels.row_residuals(state, centre, plan, rows, 37, sums, least), cells, atol)
    close([sums, least], [held.sum(axis=1), slopes.min(axis=1)], atol)


@precisions
@pytest.mark.parametrize("halved", [False, True])
@pytest.mark.parametrize("exact", [False, True])
def test_edge_residuals(rng, dtype, atol, halved, exact):
    if halved and not (dtype == np.float32 and _kernels.has_float16()):
        pytest.skip("float16 memories need float32 rows, and a vector path that has them")
    kept = np.float16 if halved else dtype
    graph, state = random_graph(rng, 20), rng.normal(size=(20, 32)).astype(dtype)
    memory, fused = rng.normal(size=(len(graph), 32)).astype(kept), np.arange(len(graph)) % 3 == 0
    if exact:  # Multiples of 1/64 have exact sums of products in float32.
        state, memory, atol = np.round(64 * state) / 64, np.round(64 * memory) / 64, 1e-12
    plan, radii = np.maximum(state, 0).astype(float), graph.weights
    differences = plan[graph.heads] - plan[graph.tails]
    vectors = memory * np.minimum(radii / np.linalg.norm(memory.astype(float), axis=1), 1)[:, None]
    each = radii * np.linalg.norm(differences, axis=1) - np.sum(differences * vectors, axis=1)
    for sample in (1000, 7):
        kinds = each[~fused], each[fused]
        expected = [len(own) * own[:: max(len(own) // sample, 1)].mean() for own in kinds]
        found = _kernels.edge_residuals(state, memory, graph, fused.view("u1"), sample, 2)
        close(found, expected, atol)
    assert _kernels.edge_residuals(state, memory, graph, 0 * fused.view("u1"), 7, 1)[1] == 0


@pytest.mark.parametrize(
    ("dtype", "kept", "atol"),
    [(np.float32, np.float16, 1e-2), (np.float32, np.float32, 2e-5), (float, float, 1e-12)],
)
@pytest.mark.parametrize("workers", [1, 2])
def test_pull_edges(rng, dtype, kept, atol, workers):
    if kept == np.float16 and not _kernels.has_float16():
        pytest.skip("this vector path has no float16")
    graph, lines = random_graph(rng, 40), rng.normal(size=(40, 48)).astype(dtype)
    memory = (0.1 * rng.normal(size=(len(graph), 48))).astype(kept)
    gains = rng.choice([0, 0.01, 1e6], len(graph))
    expected = memory + gains[:, None] * (lines[graph.heads] - lines[graph.tails].astype(float))
    shrink = np.minimum(graph.weights / np.linalg.norm(expected, axis=1), 1)
    _kernels.pull_edges(lines, memory, graph, gains, workers)
    close(memory, expected * np.where(gains, shrink, 1)[:, None], atol)


@precisions
def test_smooth_edges(rng, dtype, atol):
    lines, weights = rng.normal(size=(19, 4)).astype(dtype), rng.random((19, 19), dtype)
    np.fill_diagonal(weights, 0)
    gram, (slack, stiffest) = lines @ lines.T, np.zeros((2, 19), dtype)
    lengths = np.linalg.norm(lines[:, None] - lines, axis=2)
    stiffness = weights / np.maximum(lengths, 2)
    _kernels.smooth_edges(gram, weights, gram.diagonal().copy(), 2, slack, stiffest)
    close(gram, -stiffness, atol)
    close(slack, (weights * lengths - stiffness * lengths**2).sum(axis=0), atol)
    close(stiffest, stiffness.max(axis=0), atol)


@precisions
def test_descend_and_measure_step(rng, dtype, atol):
    ahead, last, slopes, steps, plan = 0.5 + rng.random((5, 7, 19), dtype)
    u, (v, ascent, paid, least) = rng.random(7, dtype) - 1, rng.random((4, 19), dtype)
    reduced = slopes - u[:, None] - v
    _kernels.descend(ahead, slopes, steps, u, v, plan)
    _kernels.measure_step(ahead, last, plan, slopes, steps, u, v, ascent, paid, least)
    close(plan, np.maximum(ahead - steps * reduced, 0), atol)
    close(ascent, ((ahead - plan) / steps * (plan - last)).sum(axis=0), atol)
    close(paid, (reduced * plan).sum(axis=0), atol)
    close(least, reduced.min(axis=0), atol)


@precisions
def test_rebuild_and_change_step(rng, dtype, atol):
    state, centre = np.full((16, 32), _kernels.CLOSED, dtype), rng.random((16, 32)).astype(dtype)
    costs, u, v = rng.normal(size=(9, 21)), rng.normal(size=9), rng.normal(size=21)
    costs[2, 3] = np.inf
    expected = np.full((16, 32), _kernels.CLOSED)
    expected[:9, :21] = np.maximum(centre[:9, :21] - 0.3 * (costs - u[:, None] - v), -1e30)
    _kernels.rebuild(state, centre, costs, u, v, 0.6, 2)
    _kernels.change_step(state, centre, 0.5, 2)
    close(state, expected.astype(dtype), atol)


def random_problem(rng, m, n, reg_m=None, even=True):
    a, b = (None if even else rng.dirichlet(np.ones(k)) for k in (m, n))
    R, S = (rng.random((k, k)) * (rng.random((k, k)) < 4 / k) + np.eye(k, k=k - 1) for k in (m, n))
    problem = normalise(
        Inputs(a, b, rng.normal(size=(m, n)), R, S, Relaxation.checked(reg_m)), 2, 2
    )
    rows, columns = problem.sides
    return problem, (problem.M - rows.offsets[:, None] - columns.offsets) / problem.scale


@pytest.mark.parametrize("dtype", [np.float16, np.float32, np.float64])
@pytest.mark.parametrize(("m", "n"), [(2, 2), (17, 33), (35, 9)])
def test_duals_are_clipped_in_float64(rng, dtype, m, n):
    if dtype == np.float16 and not _kernels.has_float16():
        pytest.skip("this vector path has no float16")
    problem, expected = random_problem(rng, m, n)
    close(problem.costs(), expected)
    rows, columns = (side.graph for side in problem.sides)
    Y, Z = (rng.normal(size=(len(g), 48)).astype(dtype) / 2 for g in (rows, columns))
    Y[:, n:] = Z[:, m:] = 0  # the padding
    expected += oracles.pull(m, rows.heads, rows.tails, rows.weights, Y[:, :n])
    expected += oracles.pull(n, columns.heads, columns.tails, columns.weights, Z[:, :m]).T
    close(dual_costs(problem, EdgeDuals(Y, Z, None), 2), expected)
    orders = [rng.permutation(len(duals)) for duals in (Y, Z)]
    listed = [ListedDuals(k, (Y, Z)[k][order], order, None) for k, order in enumerate(orders)]
    close(sum(dual_costs(problem, one, 2) for one in listed) - problem.costs(), expected)


@shapes
def test_minima(rng, m, n):
    M, x, y = rng.normal(size=(m, n)), rng.random(m), rng.random(n)
    for kernel, given, expected in [
        (_kernels.row_minima, y, (M - y).min(axis=1)),
        (_kernels.column_minima, x, (M.T - x).min(axis=1)),
    ]:
        out = np.full(expected.shape, np.nan)
        kernel(M, given, out, 2)
        close(out, expected)


@precisions
def test_measure_and_shift_rows(rng, dtype, atol):
    state, transposed = rng.normal(size=(32, 48)).astype(dtype), np.empty((48, 32), dtype)
    state[30:] = state[:, 41:] = _kernels.CLOSED
    shifts, (sums, counts) = rng.normal(-1, 2, 30), np.empty((2, 30))
    shifted = state[:30, :41] + shifts[:, None]
    _kernels.measure_rows(state, shifts, sums, counts, 2)
    empty = shifted.max(axis=1) < 0
    assert 0 < empty.mean() < 1
    close(sums, np.where(empty, shifted.max(axis=1), shifted.clip(0).sum(axis=1)), atol)
    close(counts, np.maximum((shifted > 0).sum(axis=1), 1))
    _kernels.shift_rows(state, shifts.astype(dtype), transposed, 2)
    close(state[:30, :41], shifted, atol)
    close(transposed, state.T, 0)


@pytest.mark.parametrize(("size", "density"), [(2, 1), (300, 0.02), (90, 1)])
def test_no_two_edges_of_a_colour_share_a_vertex(rng, size, density):
    graph = random_graph(rng, size, density)
    colours = np.full(len(graph), -1)
    _kernels.colour_edges(graph, rng.permutation(len(graph)), colours)
    ends = np.r_[graph.heads + size * colours, graph.tails + size * colours]
    assert len(set(ends)) == len(ends) and colours.min() == 0
    assert colours.max() < 2 * graph.degrees().max()


@shapes
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("reg_m", [None, (3, np.inf), (np.inf, 3), 3])
def test_rounding_on_groups_and_the_objective(rng, m, n, dtype, reg_m):
    problem, costs = random_problem(rng, m, n, reg_m)
    fused = [rng.random(len(side.graph)) < 0.2 for side in problem.sides]
    iterate = (rng.random((m + 3, n + 3)) * (rng.random((m + 3, n + 3)) < 0.3)).astype(dtype)
    evaluator, plan = _kernels.Evaluator(problem, fused, 2), np.full((m, n), np.nan)
    assert evaluator.round(iterate, plan) and plan.min() >= 0
    value, averaged = np.vdot(plan, costs), iterate[:m, :n].astype(float)
    for axis, (side, lines) in enumerate(zip(problem.sides, (plan, plan.T), strict=True)):
        graph, excess = side.graph, lines.sum(axis=1) - side.masses
        lengths = np.linalg.norm(lines[graph.heads] - lines[graph.tails], axis=1)
        count, labels = connected_components(replace(graph, weights=1.0 * fused[axis]).matrix())
        assert count == evaluator.group_counts[axis] and not lengths[fused[axis]].any()
        value += graph.weights @ lengths
        if side.exact:
            close(excess, 0)
        together = labels[:, None] == labels
        averaged = (together @ averaged / together.sum(axis=1, keepdims=True)).T
    assert evaluator.objective(plan) == pytest.approx(value, rel=1e-12, abs=1e-12)
    cost = _kernels.plan_cost(problem.M, plan, 2)
    assert cost == pytest.approx(np.vdot(plan, problem.M), rel=1e-12)
    if reg_m == 3:  # there is no marginal to meet
        close(plan, averaged)


@pytest.mark.parametrize("seed", range(20))
def test_route_finds_the_maximum_flow(seed):
    rng = np.random.default_rng(seed)
    m, n = rng.integers(1, 12, size=2)
    cells = rng.random((m, n)) < 0.3
    plan, residual = cells * rng.random((m, n)) * (seed % 2), rng.random(m + n)
    sums = np.vstack([np.kron(np.eye(m), np.ones(n)), np.kron(np.ones(m), np.eye(n))])
    limits = sums @ plan.ravel() + residual
    most = linprog(
        -np.ones(m * n), sums, limits, bounds=[(0, None if c else 0) for c in cells.flat]
    )
    _kernels.route(plan, cells.view(np.uint8), residual, np.empty((3, m + n), np.int64))
    assert plan.min() >= 0 and not plan[~cells].any()
    close(plan.sum(), -most.fun, 1e-9)
    close(sums @ plan.ravel() + residual, limits)


def test_saga_is_the_published_update(rng):
    p = make("asymmetric", shape=(5, 4))
    problem = normalise(Inputs(p["a"], p["b"], p["M"], p["R"], p["S"]), p["reg"], 1)
    solver = Saga(problem, Options("saga", 1, 0, 1, 0, False, False), Team(1, 0), None)
    sides = [
        (s.masses, list(zip(s.graph.heads, s.graph.tails, s.graph.weights, strict=True)))
        for s in problem.sides
    ]
    picks = rng.integers(solver.terms, size=400)
    expected = oracles.published_saga(
        solver.plan.copy(), problem.costs(), sides, picks, 0.05, 0.9, 0.03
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


@pytest.mark.parametrize(("m", "n"), [(2, 3), (17, 33), (64, 64), (128, 128)])
def test_the_scale_of_the_costs(rng, m, n):
    M = np.exp(3 * rng.normal(size=(4, m, n)))
    M[1], M[2, 0, 0] = M[1].round() - 7, np.inf
    r = M.min(axis=2)
    c = (M - r[:, :, None]).min(axis=1)
    scales = map(_kernels.cost_scale, M, r, c, np.zeros(4))
    for costs, scale in zip(M - r[:, :, None] - c[:, None], scales, strict=True):
        cheap = np.sort(np.where(costs > 0, costs, np.inf))[:, (n - 1) // 20]
        typical = np.quantile(cheap[cheap < np.inf], 0.5, method="lower")
        x = costs.clip(max=20 * typical)
        deviation = np.std(x - x.mean(axis=0) - x.mean(axis=1, keepdims=True))
        assert scale == pytest.approx(max(deviation, typical / 10), rel=1e-12)


def test_noise_far_below_the_weights_and_the_costs_sets_no_scale(rng):
    M = (1.0 - np.eye(3)).repeat(10, 0).repeat(10, 1)
    M = np.stack([M, M + 1e-9 * rng.random(M.shape), 0 * M])
    scales = [_kernels.cost_scale(costs, np.zeros(30), np.zeros(30), 1) for costs in M]
    close(scales, [M[0].std(), M[0].std(), 0], 1e-8)


@pytest.mark.parametrize("size", [1, 2, 7, 40])
@pytest.mark.parametrize("entries", [0, 3, 300])
def test_edges_of_sparse_weights(rng, size, entries):
    def unsorted():  # with duplicates, stored zeros and entries on the diagonal
        starts = np.r_[0, np.sort(rng.integers(entries + 1, size=size - 1)), entries]
        values = rng.integers(3, size=entries).astype(float)
        return sp.csr_matrix((values, rng.integers(size, size=entries), starts), (size, size))

    matrices = [unsorted(), sp.csr_matrix((size, size)), unsorted()]
    for W, stacked in zip(matrices, stacked_weights(matrices, "R", size), strict=True):
        columns, both = W.indices.copy(), np.triu(W.toarray() + W.toarray().T, 1)
        for weights in (stacked, PairWeights.checked(W, "R", size)):
            graph = weights.graph(1.0)
            assert graph.is_at(*np.nonzero(both))
            np.testing.assert_array_equal(graph.weights, both[both > 0])
        np.testing.assert_array_equal(W.indices, columns)
