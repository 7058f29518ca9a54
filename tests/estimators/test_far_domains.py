"""Domains that lie far apart, with classes that any classifier would tell if they did not."""

import numpy as np
import pytest

from ot_son import SONClassTransport, SONTransport

pytestmark = pytest.mark.filterwarnings("ignore:Xs and Xt look differently prepared")


def domains(rng, width, *sizes, apart=12):
    """Five classes, whose centres lie so many deviations `apart`."""
    centres = apart / 2**0.5 * np.linalg.qr(rng.normal(size=(width, 5)))[0].T
    return [(rng.normal(centres[np.arange(size) % 5]), np.arange(size) % 5) for size in sizes]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kept", [5, 3])
@pytest.mark.parametrize(("width", "shift"), [(60, 5), (60, 100), (300, 100)])
def test_a_far_shift_in_many_features_is_no_change_of_mix(width, shift, kept, seed):
    rng = np.random.default_rng(seed)
    (Xs, ys), (Xt, yt) = domains(rng, width, 200, 200, apart=8)
    Xs, Xt, yt = Xs + shift * rng.normal(size=width), Xt[yt < kept], yt[yt < kept]
    assert SONClassTransport().fit(Xs, ys, Xt).score(Xt, yt) > 0.95
    plan = SONTransport(two_stage="classes").fit(Xs, ys, Xt).coupling_
    assert plan[ys[:, None] == yt].sum() > 0.95 * kept / 5
