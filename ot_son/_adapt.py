"""The private modules and classes that a pickled `SONClassTransport` of format 1 names.

Unpickling imports this module first, as their parent, and then finds them registered.
"""

import sys
from types import ModuleType

from ._compat.migration import Format1Object

CLASSES = {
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
PACKAGE = f"{__name__}.classwise"

sys.modules[PACKAGE] = ModuleType(PACKAGE)
for _name, _classes in CLASSES.items():
    _module = sys.modules[f"{PACKAGE}.{_name}"] = ModuleType(f"{PACKAGE}.{_name}")
    vars(_module).update(dict.fromkeys(_classes, Format1Object))
