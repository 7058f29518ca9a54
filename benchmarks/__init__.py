"""The project's experiments. Run each as ``python -m benchmarks.NAME --help``."""

import os

# POT imports every array library that it finds, which would blur times and memory.
for _library in ("PYTORCH", "JAX", "TENSORFLOW", "CUPY"):
    os.environ.setdefault(f"POT_BACKEND_DISABLE_{_library}", "1")
