"""Finds the point clouds nearest to a query under the Chamfer distance.

The names in `__all__` are the whole public interface. Every submodule is private.
"""

import importlib
from typing import TYPE_CHECKING, Any

from cloudindex.base.system import check_system
from cloudindex.errors import CloudIndexError

if TYPE_CHECKING:
    from cloudindex.analysis import GenerationMetrics, generation_metrics
    from cloudindex.building import build, open
    from cloudindex.comparison import Comparison, compare
    from cloudindex.contents import Changes
    from cloudindex.duplicates import Duplicates, Pair
    from cloudindex.evaluation import Report, evaluate, sweep
    from cloudindex.index import Index
    from cloudindex.matches import Match, Matches, Results
    from cloudindex.matrix import pairwise
    from cloudindex.pairs import Estimate, chamfer, emd, estimate_chamfer, nearest_points
    from cloudindex.plot import plot_matches
    from cloudindex.readers.files import read_cloud
    from cloudindex.registration import Registration, register

__version__ = "0.4.0"
__all__ = [
    "Changes",
    "CloudIndexError",
    "Comparison",
    "Duplicates",
    "Estimate",
    "GenerationMetrics",
    "Index",
    "Match",
    "Matches",
    "Pair",
    "Registration",
    "Report",
    "Results",
    "build",
    "chamfer",
    "compare",
    "emd",
    "estimate_chamfer",
    "evaluate",
    "generation_metrics",
    "nearest_points",
    "open",
    "pairwise",
    "plot_matches",
    "read_cloud",
    "register",
    "sweep",
]

# Imported on first use, so that `import cloudindex` and `--help` do not wait for Numba.
_MODULES = {
    "analysis": ("GenerationMetrics", "generation_metrics"),
    "building": ("build", "open"),
    "comparison": ("Comparison", "compare"),
    "contents": ("Changes",),
    "duplicates": ("Duplicates", "Pair"),
    "evaluation": ("Report", "evaluate", "sweep"),
    "index": ("Index",),
    "matches": ("Match", "Matches", "Results"),
    "matrix": ("pairwise",),
    "pairs": ("Estimate", "chamfer", "emd", "estimate_chamfer", "nearest_points"),
    "plot": ("plot_matches",),
    "readers.files": ("read_cloud",),
    "registration": ("Registration", "register"),
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            check_system()
            globals()[name] = value = getattr(importlib.import_module(f"cloudindex.{module}"), name)
            return value
    raise AttributeError(f"module 'cloudindex' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
