"""The modules that a `SONClassTransport` of format 1 names in its pickle.

Unpickling imports this one first, as their parent, and then finds the others registered.
"""

import sys
from importlib import import_module

for _name in (
    "fitted", "labelling", "rounds", "costs", "novelty", "starts", "images", "embedding", "lookup",
):  # fmt: skip
    _home = "_geometry" if _name in ("embedding", "lookup") else "_classwise"
    sys.modules[f"{__name__}.classwise.{_name}"] = import_module(f"ot_son.{_home}.{_name}")
sys.modules[f"{__name__}.classwise"] = import_module("ot_son._classwise")
