import copy
import pickle
import warnings

import numpy as np
import ot
import pytest
import scipy.sparse as sp

from ot_son import solve, solve_batch, son_path, son_regularized, son_regularized2

from . import oracles
from .problems import make

METHODS = ("stochastic", "saga", "spectral")


@pytest.fixture
def p():
    return make("asymmetric", shape=(9, 7))


def test_the_entry_points_agree(p):
    plan, log = son_regularized(**p, log=True)
    result = solve(**p)
    assert isinstance(result, ot.utils.OTResult) and result.status == "Converged"
    np.testing.assert_array_equal(result.plan, plan)
    np.testing.assert_array_equal(result.potentials[1], log["v"])
    assert result.value == log["value"] and log["gaps"][-1] == log["gap"]
    assert son_regularized2(**p) == result.value_linear == son_regularized2(**p, log=True)[0]
    assert solve(p["M"]).value == pytest.approx(ot.solve(p["M"]).value)


@pytest.mark.parametrize("method", METHODS)
def test_a_starved_run_warns_and_stays_feasible(p, method):
    with pytest.warns(UserWarning, match="did not converge") as caught:
        plan, log = son_regularized(**p, method=method, numItermax=1, log=True)
    assert caught[0].filename == __file__
    assert not log["converged"] and log["niter"] == 1
    oracles.assert_feasible(plan, p["a"], p["b"])
    assert solve(**p, method=method, max_iter=1, warn=False).status != "Converged"


def test_verbose_prints_a_line_for_each_check(p, capsys):
    _, log = son_regularized(**p, verbose=True, log=True)
    assert len(capsys.readouterr().out.splitlines()) == 2 + len(log["checks"])


@pytest.mark.parametrize("method", ["stochastic", "saga"])
def test_the_seed_fixes_the_plan(p, method):
    first, again, other = (son_regularized(**p, method=method, random_state=s) for s in (3, 3, 4))
    assert np.array_equal(first, again) and not np.array_equal(first, other)


def test_rounding_keeps_zeros_and_fused_rows():
    p = make("sparse", shape=(60, 45)) | {
        "R": 3.0 * (np.arange(60)[:, None] % 3 == np.arange(60) % 3)
    }
    plan = son_regularized(**p | {"S": 0}, stopThr=1e-3)
    assert len(np.unique(plan, axis=0)) == 3 and np.mean(plan == 0) > 0.6


@pytest.mark.parametrize("second", METHODS)
@pytest.mark.parametrize("first", METHODS)
@pytest.mark.parametrize("factor", [0.3, 1, 1.5])
def test_warm_start_is_valid_and_left_unchanged(p, first, second, factor):
    start = son_regularized(**p, method=first, log=True)[1]["warmstart"]
    before = pickle.dumps(start)
    p["reg"] *= factor
    warm = solve(**p, method=second, warmstart=start, tol=1e-6)
    assert warm.value == pytest.approx(solve(**p, tol=1e-7).value, rel=1e-5)
    assert pickle.dumps(start) == before


def test_warm_start_saves_the_work(p):
    cold = solve(**p, tol=1e-6)
    assert solve(**p, tol=1e-5, warmstart=cold.log["warmstart"]).log["niter"] == 0
    assert solve(**p | {"R": 0}, warmstart=cold.log["warmstart"]).status == "Converged"
    with pytest.raises(ValueError, match="warmstart"):
        solve(p["M"].T, warmstart=cold.log["warmstart"])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", ["plain", "relaxed"])
def test_path_matches_cold_solves_in_the_order_given(kind, method):
    p = make(kind)
    regs = p.pop("reg") * np.array([1, 0, 30, 0.1, 1, 0.5])
    for reg, result in zip(
        regs, son_path(**p, regs=regs, method=method, stopThr=1e-6), strict=True
    ):
        assert result.log["reg"] == reg and "warmstart" not in result.log
        assert result.value == pytest.approx(oracles.objective(result.plan, **p, reg=reg))
        assert result.value == pytest.approx(solve(**p, reg=reg, tol=1e-7).value, rel=1e-5)


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    "convert",
    [
        np.ndarray.tolist, np.asfortranarray, read_only,
        lambda x: np.repeat(x, 2, axis=-1)[..., ::2],
        lambda x: x.astype(">f8"), lambda x: x.astype(object),
        lambda x: getattr(pytest.importorskip("pandas"), ["Series", "DataFrame"][x.ndim - 1])(x),
        *(lambda x, t=t: x.astype(t) for t in ("u1", "i1", "i8", "f2", "f4", "g")),
    ],
)  # fmt: skip
def test_any_real_array_gives_the_float64_result(convert):
    rng = np.random.default_rng(0)
    p = {"a": np.full(4, 3.0), "b": np.full(6, 2.0), "M": rng.integers(120, size=(4, 6)) * 1.0}
    p["R"] = rng.integers(120, size=(4, 4)) * 1.0
    converted = {name: convert(value) for name, value in p.items()}
    before = copy.deepcopy(converted)
    np.testing.assert_array_equal(
        son_regularized(**converted, reg=0.1), son_regularized(**p, reg=0.1)
    )
    for name in p:
        np.testing.assert_array_equal(converted[name], before[name])


@pytest.mark.parametrize("kind", [sp.csr_matrix, sp.csc_array, sp.coo_array, sp.lil_matrix])
def test_sparse_weights_match_dense(p, kind):
    np.testing.assert_array_equal(son_regularized(**p | {"S": kind(p["S"])}), son_regularized(**p))


def test_float32_masses_and_defaults(p):
    expected = son_regularized(**p)
    for a, b in (([], []), (None, None), (p["a"].astype("f4"), p["b"].astype("f4"))):
        np.testing.assert_allclose(son_regularized(**p | {"a": a, "b": b}), expected, atol=1e-5)


@pytest.mark.parametrize("closed", [np.inf, 1e15])
@pytest.mark.parametrize("method", METHODS)
def test_forbidden_cells_are_avoided_or_refused(closed, method):
    M = np.where(np.tri(4), np.arange(16.0).reshape(4, 4), closed)  # only the diagonal is feasible
    np.testing.assert_allclose(
        son_regularized([], [], M, 1, method=method), np.eye(4) / 4, atol=1e-14
    )
    with pytest.raises(ValueError, match="M forbids"):
        son_regularized([0.4, 0.2, 0.2, 0.2], [], M, 1, method=method)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("a", np.ones(3)), ("a", -np.ones(9)), ("a", np.zeros(9)), ("a", np.ones(9)),
        ("b", np.full(7, np.nan)), ("b", np.ones((7, 1))), ("M", None), ("M", np.ones(9)),
        ("M", np.full((9, 7), np.nan)), ("M", np.full((9, 7), -np.inf)), ("M", [[1, 2], [3]]),
        ("M", np.ones((9, 7), complex)), ("M", np.ones((0, 7))), ("M", [["x"]]),
        ("reg", -1), ("reg", np.nan), ("reg", np.inf), ("reg", None), ("reg", [1, 2]),
        ("reg", 1e200), ("R", None), ("R", -1), ("R", np.ones((7, 7))), ("S", -np.ones((7, 7))),
        ("S", sp.eye(7) * np.nan), ("S", "knn"), ("reg_m", 0), ("reg_m", (1, 2, 3)),
        ("reg_m", np.nan), ("method", "fast"), ("numItermax", 0), ("numItermax", 2.5),
        ("stopThr", -1), ("numThreads", 0), ("random_state", "x"), ("warmstart", (1, 2)),
    ],
)  # fmt: skip
def test_bad_input_names_the_argument(p, name, value):
    with pytest.raises((TypeError, ValueError), match=rf"^{name}\b"):
        son_regularized(**p | {name: value})


@pytest.mark.parametrize("kind", [sp.coo_matrix, sp.csr_array])
def test_cells_that_sparse_costs_lack_are_forbidden(kind):
    np.testing.assert_array_equal(
        son_regularized([], [], kind(np.diag([1.0, 3])), 9), np.eye(2) / 2
    )
    stored_zeros = kind(([1.0, 0, 0, 3], ([0, 0, 1, 1], [0, 1, 0, 1])))
    np.testing.assert_array_equal(solve(stored_zeros).plan, (1 - np.eye(2)) / 2)


@pytest.mark.parametrize("noise", [1e-300, 1e-16, 1e-12, 1e-7])
@pytest.mark.parametrize("method", METHODS)
def test_noise_in_zero_costs_does_not_stall(noise, method):
    exact, noisy = (
        solve([[0, e, 1], [e, 0, 1], [1, 1, 0]], reg=0.1, method=method, max_iter=500)
        for e in (0, noise)
    )
    assert noisy.status == "Converged" and noisy.value == pytest.approx(exact.value, rel=2e-4)


@pytest.mark.parametrize(("costs", "reg"), [(1, 0.01), (0, 0.01), (1, 0)])
def test_subnormal_units_reach_the_optimum(costs, reg):
    M, unit = costs * np.random.default_rng(0).random((6, 5)), 2.0**-1030
    p = {"a": ot.unif(6), "b": ot.unif(5), "M": M, "reg": reg, "R": 1.0, "S": 1.0}
    best = oracles.optimum(**p)
    for plan in solve(unit * M, reg=unit * reg).plan, solve_batch([unit * M], unit * reg).plan[0]:
        assert oracles.objective(plan, **p) == pytest.approx(best, rel=1e-4, abs=1e-8)


def test_small_totals_are_equal_as_in_pot():
    a, b, M = np.array([1e-7, 2e-7]), np.array([2e-7, 2e-7]), 1 - np.eye(2)
    np.testing.assert_allclose(son_regularized(a, b, M, 0), ot.emd(a, b, M), atol=1e-20)


@pytest.mark.parametrize("unbalanced", [3, [3.0], (2, 5), np.array([np.inf, 3])])
def test_unbalanced_has_pots_meaning(p, unbalanced):
    given = {"M": p["M"], "a": p["a"], "b": 2 * p["b"], "unbalanced": unbalanced}
    found = solve(**given, unbalanced_type="L2", tol=1e-8)
    best = oracles.optimum(p["a"], 2 * p["b"], p["M"], 0, reg_m=unbalanced)
    assert found.value == pytest.approx(best, rel=1e-6)
    if np.isscalar(unbalanced):  # POT 0.9.4 takes no pair, and its value lacks the factor 1/2
        plan = ot.solve(**given, unbalanced_type="l2", max_iter=20_000).plan
        pots = oracles.objective(plan, p["a"], 2 * p["b"], p["M"], 0, reg_m=unbalanced)
        assert found.value == pytest.approx(pots, rel=1e-4)


def test_an_infinite_penalty_of_any_kind_is_balanced(p):
    np.testing.assert_array_equal(solve(**p, unbalanced=np.inf).plan, solve(**p).plan)


@pytest.mark.parametrize("method", METHODS)
def test_an_initial_solution_is_in_the_users_units(p, method):
    p |= {"M": 50 * p["M"] + 900, "reg": 50 * p["reg"], "a": 7 * p["a"], "b": 7 * p["b"]}
    best, short = solve(**p, tol=1e-9), {"method": method, "max_iter": 1, "warn": False}
    u, v = best.potentials
    cold = solve(**p, **short)
    warm = solve(**p, **short, plan_init=best.plan, potentials_init=(u + 1e6, v - 1e6))
    assert warm.value - best.value < 1e-3 * (cold.value - best.value)
    relaxed = {"M": p["M"], "a": p["a"], "b": p["b"], "reg_m": 5000}
    best = solve(**relaxed, tol=1e-9)
    assert solve(**relaxed, plan_init=best.plan, potentials_init=best.potentials).log["niter"] == 0


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("size", [0, 1, 1e30])
def test_any_initial_guess_leads_to_the_optimum(p, method, size):
    rng, best = np.random.default_rng(0), oracles.optimum(**p)
    guesses = {
        "plan_init": size * rng.random((9, 7)),
        "potentials_init": (size * rng.normal(size=9), size * rng.normal(size=7)),
    }
    for name, guess in guesses.items():
        before = copy.deepcopy(guess)
        assert solve(**p, method=method, **{name: guess}).value == pytest.approx(best, rel=2e-4)
        np.testing.assert_equal(guess, before)


@pytest.mark.parametrize(
    ("message", "options"),
    [
        ("unbalanced_type='TV'", {"unbalanced": 1, "unbalanced_type": "TV"}),
        ("unbalanced must", {"unbalanced": -1}), ("unbalanced must", {"unbalanced": (1, 2, 3)}),
        ("unbalanced and reg_m", {"unbalanced": 1, "reg_m": 1}),
        ("plan_init", {"plan_init": np.ones((7, 9))}), ("plan_init", {"plan_init": -np.eye(9, 7)}),
        ("potentials_init", {"potentials_init": np.ones(9)}),
        ("potentials_init", {"potentials_init": (np.ones(7), np.ones(9))}),
        ("potentials_init", {"potentials_init": (np.ones(9), np.full(7, np.nan))}),
        ("warmstart cannot", {"plan_init": np.eye(9, 7), "warmstart": {}}),
    ],
)  # fmt: skip
def test_bad_options_in_pots_names(p, message, options):
    with pytest.raises(ValueError, match=f"^{message}"):
        solve(**p, **options)


def test_a_collapsed_or_empty_plan_says_what_to_change():
    M = np.random.default_rng(0).random((40, 40))
    for call in (
        lambda **options: son_regularized([], [], M, 0.1, **options),
        lambda **options: solve(M, reg=0.1, **options),
        lambda **options: solve_batch([1e4 * M, M], 0.1, **options),
        lambda **options: son_path([], [], M, [0.2, 0.1], **options),
    ):
        with pytest.warns(UserWarning, match=r"plan has collapsed.*Lower reg=0\.1,"):
            call()
        with pytest.warns(UserWarning, match="plan is empty.*Raise reg_m"):
            call(reg_m=1e-6)
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            call(warn=False), call(R=1e-3, S=1e-3)


def test_a_stored_zero_on_a_diagonal_is_a_free_cell():
    M = sp.dia_matrix(([[0.0, 0, 0], [9, 5, 5]], [0, 1]), (3, 3))
    np.testing.assert_allclose(son_regularized([], [], M, 0), np.eye(3) / 3, atol=1e-12)
