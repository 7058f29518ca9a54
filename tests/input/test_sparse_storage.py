"""SciPy builds compressed sparse arrays without checking their indices, or their spare storage."""

import numpy as np
import pytest
import scipy.sparse as sp

from ot_son import SONClassTransport, SONTransport, knn_weights, solve, solve_batch

rng = np.random.default_rng(0)
A, y = rng.random((12, 12)), np.arange(12) % 2


def one_based(W):
    return type(W)((W.data, W.indices + 1, W.indptr), W.shape)


def negative_index(W):
    W.indices[5] = -1


def falling_pointers(W):
    W.indptr[[3, 4]] = W.indptr[[4, 3]]


def late_start(W):
    W.indptr[0] = 1


def short_data(W):
    W.data = W.data[:-1]


def short_pointers(W):
    W.indptr = W.indptr[:-1]


def spoilt(spoil, kind=sp.csr_matrix):
    changed = spoil(W := kind(A))
    return W if changed is None else changed


def with_spare_storage(W):
    W.data, W.indices = np.r_[W.data, 7, 7], np.r_[W.indices, W.indices[:2]]
    return W


FAULTS = [one_based, negative_index, falling_pointers, late_start, short_data, short_pointers]
CALLS = {
    "M of solve": lambda W: solve(W, reg=0.01).plan,
    "R of solve": lambda W: solve(A, reg=0.01, R=W).plan,
    "M of a batch": lambda W: solve_batch([W, W], 0.01).plan,
    "X of knn_weights": lambda W: knn_weights(W).toarray(),
    "Xs of SONTransport": lambda W: SONTransport().fit(W, y, A).coupling_,
    "Xt of SONClassTransport": lambda W: SONClassTransport().fit(A, y, W).labels_,
    "Xt of predict": lambda W: SONClassTransport().fit(A, y, A).predict(W),
}
kinds = pytest.mark.parametrize("kind", [sp.csr_matrix, sp.csc_array])


@kinds
@pytest.mark.parametrize("spoil", FAULTS)
@pytest.mark.parametrize("call", CALLS)
def test_a_malformed_matrix_is_refused_by_name(call, spoil, kind):
    with pytest.raises(ValueError, match=f"^{call.split()[0]} is not a valid sparse matrix"):
        CALLS[call](spoilt(spoil, kind))


@kinds
@pytest.mark.parametrize("call", CALLS)
def test_spare_storage_is_ignored_and_left_in_place(call, kind):
    W = with_spare_storage(kind(A))
    np.testing.assert_array_equal(CALLS[call](W), CALLS[call](kind(A)))
    assert len(W.data) == len(W.indices) == A.size + 2


@pytest.mark.parametrize("place", [0, 2])
@pytest.mark.parametrize("spoil", FAULTS)
def test_one_malformed_matrix_in_a_list_is_found(spoil, place):
    weights = [spoilt(spoil) if k == place else sp.csr_matrix(A) for k in range(3)]
    with pytest.raises(ValueError, match=r"^S is not a valid sparse matrix"):
        solve_batch([A] * 3, 0.01, S=weights)


@pytest.mark.parametrize("place", range(3))
def test_spare_storage_in_a_list_moves_no_weight(place):
    weights = [sp.csr_matrix(np.triu(A, -k)) for k in range(3)]
    expected = [solve(A, reg=0.01, R=W.toarray()).plan for W in weights]
    with_spare_storage(weights[place])
    np.testing.assert_array_equal(solve_batch([A] * 3, 0.01, R=weights).plan, expected)


def test_a_malformed_block_is_named_by_its_rows():
    lazy = pytest.importorskip("dask.array").from_array(A)
    lazy = lazy.map_blocks(lambda X: one_based(sp.csr_matrix(X)), meta=sp.csr_matrix(A[:0]))
    with pytest.raises(ValueError, match=r"^Xt, in rows 0 to 11, is not a valid sparse matrix"):
        SONClassTransport().fit(A, y, lazy)
