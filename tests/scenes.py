"""Two domains whose clusters are plain to see: they lie nine or more deviations apart."""

import numpy as np
from sklearn.datasets import make_circles, make_moons

KINDS = ("even", "rare", "reversed", "target only", "source only", "widths", "moons", "rings")


def _centres(rng, count, width):
    while True:
        centres = rng.normal(size=(count, width)) * 12 / np.sqrt(width) * max(count / 3, 1) ** 0.5
        distances = np.linalg.norm(centres[:, None] - centres, axis=2) + 1e9 * np.eye(count)
        if distances.min() >= 9:
            return centres


def scene(seed):
    """Return Xs, ys, Xt, yt. The target is shifted by up to three deviations."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    width, count = int(rng.choice([2, 3, 5, 10, 20, 50])), int(rng.integers(3, 7))
    sizes, shift = rng.integers(150, 260, 2), rng.normal(size=width)
    shift *= rng.uniform(0, 3) / np.linalg.norm(shift)
    if kind in ("moons", "rings"):
        make = make_moons if kind == "moons" else lambda *a, **k: make_circles(*a, factor=0.4, **k)
        axes, domains = np.linalg.qr(rng.normal(size=(width, 2)))[0].T, []
        for size, offset in zip(sizes, (0, shift), strict=True):
            X, y = make(int(size), noise=0.04, random_state=int(rng.integers(2**31)))
            domains += [25 * X @ axes + offset, y]
        return tuple(domains)
    centres, shares = _centres(rng, count, width), np.ones((2, count))
    deviations = rng.uniform(0.2, 1, count) if kind == "widths" else np.ones(count)
    if kind == "rare":
        shares[:, 0] = 20 - (count - 1)
    elif kind == "reversed":
        shares[0, 0] = shares[1, -1] = 3 * (count - 1)
    elif kind.endswith("only"):
        side = int(kind == "target only")
        shares[1 - side, 0], shares[side, 0] = 0, rng.uniform(0.3, 1.5) * (count - 1)
    domains = []
    for size, own, offset in zip(sizes, shares, (0, shift), strict=True):
        y = rng.permutation(np.repeat(range(count), np.rint(size * own / own.sum()).astype(int)))
        domains += [rng.normal(centres[y], deviations[y, None]) + offset, y]
    return tuple(domains)
