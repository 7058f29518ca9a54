import os

import pytest

from ot_son import _kernels

os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture(params=_kernels.vector_paths())
def vector_path(request):
    _kernels.use_vector_path(request.param)
    yield request.param
    _kernels.use_vector_path(_kernels.vector_paths()[-1])
