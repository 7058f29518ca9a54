import pytest

from ot_son import _kernels
from ot_son._solver import method


@pytest.fixture
def float16(monkeypatch):
    if not _kernels.has_float16():
        pytest.skip("this processor has no float16")
    monkeypatch.setattr(method, "FLOAT16_ENTRIES", 0)
