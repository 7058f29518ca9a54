import os

import numpy as np
import pytest

from ot_son import _kernels
from ot_son._machine.threads import Contention, Team

os.environ.setdefault("MPLBACKEND", "Agg")
# pytest-xdist's workers inherit these. Threads that spin while they wait would take the cores of
# the other workers. OpenMP keeps its thread count, so the kernels are still tested in parallel.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_WAIT_POLICY", "passive")


@pytest.fixture(scope="session", autouse=True)
def quick_child_processes():
    """POT imports every array library that it finds, which takes seconds in each new process."""
    with pytest.MonkeyPatch.context() as patch:
        for library in ("PYTORCH", "JAX"):
            patch.setenv(f"POT_BACKEND_DISABLE_{library}", "1")
        yield


@pytest.fixture(autouse=True)
def all_threads(monkeypatch):
    """Or one test beside a busy worker would leave the next ones a single thread."""
    monkeypatch.setattr(Team, "contention", Contention())


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(params=_kernels.vector_paths())
def vector_path(request):
    _kernels.use_vector_path(request.param)
    yield request.param
    _kernels.use_vector_path(_kernels.vector_paths()[-1])


@pytest.fixture
def kept_sparse(monkeypatch):
    """Sparse features stay so, however small they are."""
    monkeypatch.setattr("ot_son._input.arrays.SMALL_CELLS", 0)


@pytest.fixture
def free_memory(monkeypatch):
    """Call it with the bytes that the machine is to have left."""
    return lambda size: monkeypatch.setattr("ot_son._machine.memory.available_memory", lambda: size)


CUDA = pytest.param("cuda", marks=pytest.mark.cuda)


@pytest.fixture(params=["cpu", "remote", CUDA])
def place(request):
    """Call it to put an array on a device. "remote" is simulated, and has no autograd."""
    from .devices import Place

    with (place := Place(request.param)).context:
        yield place


@pytest.fixture(params=["cpu", CUDA])
def real_place(request):
    from .devices import Place

    return Place(request.param)
