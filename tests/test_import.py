"""What a user reads when Python finds the sources without their compiled kernels."""

import shutil
import subprocess
import sys
from pathlib import Path

import ot_son


def test_an_unbuilt_clone_says_what_to_do(tmp_path):
    built = shutil.ignore_patterns("*.so", "*.pyd", "__pycache__")
    shutil.copytree(Path(ot_son.__file__).parent, tmp_path / "ot_son", ignore=built)
    # Without -S, an editable install would supply the kernels.
    command = [sys.executable, "-S", "-c", "import ot_son"]
    error = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stderr
    assert "ImportError" in error and "partially initialized" not in error
    assert str(tmp_path / "ot_son") in error
    assert "another folder" in error and "pip install -e ." in error
