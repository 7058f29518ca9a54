from itertools import permutations

import numpy as np
import ot
import pytest

from ot_son import monotonicity_margin, recovery_bounds, recovery_window, son_regularized


def planted(seed):
    """Classes of unequal sizes and masses, with a window that is usually open."""
    rng = np.random.default_rng(seed)
    K = rng.integers(2, 5)
    ys, yt = (np.repeat(np.arange(K), rng.integers(1, 8, K)) for _ in range(2))
    totals, centres = rng.uniform(0.2, 1, K), 3 * rng.normal(size=(K, 4))
    Xs, Xt = (centres[y] + 0.03 * rng.normal(size=(len(y), 4)) for y in (ys, yt))
    a, b = ((totals / np.bincount(y))[y] for y in (ys, yt))
    return ot.dist(Xs, Xt + 0.3, metric=["euclidean", "sqeuclidean"][seed % 2]), ys, yt, a, b


@pytest.mark.parametrize("within", [False, True])
@pytest.mark.parametrize("seed", range(60))
def test_the_guarantee_is_never_false(seed, within):
    M, ys, yt, a, b = planted(seed)
    bounds = recovery_bounds(M, ys, yt, a=a, b=b, within_classes=within)
    R, paired = (ys[:, None] == ys) if within else 1, ys[:, None] == yt
    ideal = paired * np.outer(a, b) / np.bincount(ys, a)[ys, None]
    for share in (0.01, 0.5, 0.99) if bounds.low < bounds.high else ():
        reg = bounds.low + share * (bounds.high - bounds.low)
        np.testing.assert_allclose(son_regularized(a, b, M, reg, R, stopThr=1e-8), ideal, atol=1e-5)
    for reg in np.array([1.1, 2, 5]) * max(bounds.low, bounds.high):
        assert son_regularized(a, b, M, reg, R)[~paired].sum() <= bounds.misplaced_mass(reg)


def test_most_planted_windows_are_open():
    windows = [recovery_window(M, ys, yt, a=a, b=b) for M, ys, yt, a, b in map(planted, range(60))]
    assert sum(low < high for low, high in windows) > 45


@pytest.mark.parametrize("within", [False, True])
def test_equal_classes_give_half_the_printed_window_and_it_is_sharp(within):
    K, size = 3, 5
    y = np.repeat(np.arange(K), size)
    M = (y[:, None] != y) + 1e-3 * np.random.default_rng(0).random((15, 15))
    bounds = recovery_bounds(M, y, y, within_classes=within)
    printed_high = np.sqrt(2) / (K * (2 - within)) * bounds.margin / np.sqrt(size)
    assert bounds.high == pytest.approx(printed_high / 2)
    assert bounds.low == pytest.approx(bounds.diameter * np.sqrt(K / size) / 2)
    plan = son_regularized([], [], M, 1.04 * bounds.high, (y[:, None] == y) if within else 1)
    assert plan[y[:, None] != y].sum() > 0.1


@pytest.mark.parametrize("seed", range(20))
def test_margin_matches_enumeration(seed):
    size = 2 + seed % 4
    D = np.random.default_rng(seed).normal(size=(size, size))
    cycles = (np.array(c) for k in range(2, size + 1) for c in permutations(range(size), k))
    expected = min(np.mean(D[c, np.roll(c, 1)] - D[c, c]) for c in cycles)
    assert monotonicity_margin(D) == pytest.approx(expected)


def test_empty_windows_and_broken_assumptions():
    y = [0, 0, 1, 1]
    for M in (np.kron(np.eye(2), np.ones((2, 2))), np.zeros((4, 4))):
        low, high = recovery_window(M, y, y)
        assert low > high
    assert recovery_window(M, [0] * 4, [0] * 4) == (0, np.inf)
    for name, arguments in (
        ("same set", {"target_labels": [0, 0, 2, 2]}),
        ("same total mass", {"target_labels": [0, 0, 0, 1]}),
        ("needs a ", {"target_labels": y, "a": [0.1, 0.4, 0.25, 0.25]}),
    ):
        with pytest.raises(ValueError, match=name):
            recovery_window(M, y, **arguments)
