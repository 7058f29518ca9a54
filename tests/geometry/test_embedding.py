"""The principal components, against a full singular value decomposition."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.spatial.distance import pdist

from ot_son._geometry.embedding import Embedding

COMPONENTS = 8


def exact_scores(X):
    left, values, _ = np.linalg.svd(X - X.mean(axis=0), full_matrices=False)
    scores = (left * values)[:, :COMPONENTS]
    return scores / np.sqrt(np.sum(scores**2) / len(X))


@pytest.mark.parametrize("container", [np.array, sp.csr_matrix])
@pytest.mark.parametrize("shape", [(90, 12), (90, 40), (40, 90)], ids=str)
@pytest.mark.parametrize("lead", [1, 1e4])
def test_each_component_is_found_however_far_the_first_leads(rng, container, shape, lead):
    X = rng.normal(size=shape) * 0.9 ** np.arange(shape[1]) + 1e3
    X += lead * np.outer(rng.normal(size=shape[0]), rng.normal(size=shape[1]))
    found, expected = Embedding.of(container(X), COMPONENTS)(container(X)), exact_scores(X)
    np.testing.assert_allclose(found.mean(axis=0), 0, atol=1e-9)
    np.testing.assert_allclose(pdist(found), pdist(expected), rtol=1e-3)
    np.testing.assert_allclose(pdist(found[:, 1:]), pdist(expected[:, 1:]), rtol=1e-3)


@pytest.mark.parametrize("shape", [(90, 40), (40, 90)], ids=str)
def test_rounding_noise_is_no_component(rng, shape):
    X = rng.normal(size=(shape[0], 3)) @ rng.normal(size=(3, shape[1]))
    found = Embedding.of(X, COMPONENTS)(X)
    assert found.shape == (len(X), 3)
    np.testing.assert_allclose(pdist(found), pdist(exact_scores(X)), rtol=1e-9)


def test_a_far_group_of_just_under_half_the_rows_is_left_out(rng):
    near, far = rng.normal(size=(301, 12)), rng.normal(size=(299, 12)) + 1e9
    found = Embedding.of(np.r_[near, far], COMPONENTS)(near)
    np.testing.assert_allclose(pdist(found), pdist(exact_scores(near)), rtol=1e-6)
    found = Embedding.of(np.r_[far, near], COMPONENTS)(near)
    np.testing.assert_allclose(pdist(found), pdist(exact_scores(near)), rtol=1e-6)
