"""Class-aware optimal transport with a sum-of-norms penalty and a certified gap."""

from importlib import import_module
from importlib.util import find_spec
from types import ModuleType

if find_spec(f"{__name__}._kernels") is None:
    raise ImportError(
        f"ot_son was imported from {__path__[0]}, which has no kernels compiled for this Python. "
        "Inside a clone, Python finds the source folder before the installed package. Start "
        "Python in another folder, or build the kernels in place with: pip install -e ."
    )

from . import _adapt as _adapt
from ._classwise.estimator import SONClassTransport, fit_targets
from ._comparison.compare import compare, compare_tasks
from ._comparison.table import Comparison, TaskComparison
from ._input.domains import Whole
from ._mapping.low_rank import LowRankPlan
from ._version import __version__ as __version__
from .cluster import SONCoclustering
from .da import SONTransport, solve_sample
from .functional import objective, solve, solve_batch, son_path, son_regularized, son_regularized2
from .loss import son_loss
from .structure import ClassStructure, class_structure, two_stage
from .theory import RecoveryBounds, monotonicity_margin, recovery_bounds, recovery_window
from .weights import auto_weights, gaussian_weights, knn_weights, scale_weights, uniform_weights

__all__ = [
    "ClassStructure",
    "Comparison",
    "LowRankPlan",
    "RecoveryBounds",
    "SONClassTransport",
    "SONCoclustering",
    "SONTransport",
    "TaskComparison",
    "Whole",
    "auto_weights",
    "class_structure",
    "compare",
    "compare_tasks",
    "fit_targets",
    "gaussian_weights",
    "knn_weights",
    "monotonicity_margin",
    "objective",
    "recovery_bounds",
    "recovery_window",
    "scale_weights",
    "solve",
    "solve_batch",
    "solve_sample",
    "son_loss",
    "son_path",
    "son_regularized",
    "son_regularized2",
    "two_stage",
    "uniform_weights",
]


def __getattr__(name: str) -> ModuleType:
    """Load the modules that have optional dependencies on first use."""
    if name in ("plot", "skada"):
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
