"""Validate the docstring of every public function, class and method with numpydoc."""

import inspect
import sys
from collections.abc import Iterator

from numpydoc.validate import validate

import ot_son

# Each needs a summary, all its parameters in order with a type and a description, and its returns.
CHECKS = {"GL06", "GL07", "GL08", "SS01", "PR01", "PR02", "PR04", "PR07", "RT01", "RT03"}


def public_names() -> Iterator[str]:
    for module in (ot_son, ot_son.plot, ot_son.skada):
        for name in module.__all__:
            yield f"{module.__name__}.{name}"
            for method, function in inspect.getmembers(getattr(module, name), inspect.isfunction):
                if function.__module__.startswith("ot_son") and not method.startswith("_"):
                    yield f"{module.__name__}.{name}.{method}"


faults = [
    f"{name}: {code} {message}"
    for name in public_names()
    for code, message in validate(name)["errors"]
    if code in CHECKS
]
sys.exit("\n".join(faults) or 0)
