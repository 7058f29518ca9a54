"""Run code in a fresh interpreter."""

import subprocess
import sys
from pathlib import Path

import pytest

linux = pytest.mark.skipif(sys.platform != "linux", reason="uses fork, signals or /proc")
PRELUDE = "import os, sys\nimport numpy as np\n"


def start(code):
    root = Path(__file__).parents[1]
    paths = [*sys.path, str(root)]  # the child must import the same build and tests as its parent
    command = [sys.executable, "-c", f"{PRELUDE}sys.path[:] = {paths!r}\n{code}"]
    return subprocess.Popen(command, stdout=subprocess.PIPE, text=True, cwd=root.parent)


def output(code):
    with start(code) as process:
        try:
            return process.communicate(timeout=120)[0].strip()
        finally:
            process.kill()
