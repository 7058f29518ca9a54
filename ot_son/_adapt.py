"""The private modules that stored pickles name, and that have moved or gone since."""

import sys
from types import ModuleType

from ._classwise.old_formats import Format1Object
from ._input.domains import Whole
from ._mapping.low_rank import LowRankPlan
from ._results import LowRankResult
from .functional import BatchResult

# Those of a `SONClassTransport` in format 1.
FORMAT_1 = {
    "costs": ["CostModel"],
    "embedding": ["Embedding"],
    "fitted": ["Fitted"],
    "images": ["Mapping"],
    "labelling": ["Labelling"],
    "lookup": ["Lookup"],
    "novelty": ["Novelty"],
    "rounds": ["Learnt", "View"],
    "starts": ["Start"],
}


def _register(path: str, **classes: type) -> None:
    module = sys.modules[f"ot_son.{path}"] = ModuleType(f"ot_son.{path}")
    vars(module).update(classes)


_register("_base")
_register("_base.cells", LowRankPlan=LowRankPlan)
_register("_base.domains", Whole=Whole)
_register("_solver.result", LowRankResult=LowRankResult)
_register("_batch", BatchResult=BatchResult)
_register("_checks")
_register("_checks.domains", Whole=Whole)
_register("_adapt.classwise")
for _name, _classes in FORMAT_1.items():
    _register(f"_adapt.classwise.{_name}", **dict.fromkeys(_classes, Format1Object))
