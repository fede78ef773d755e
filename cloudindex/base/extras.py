"""Late imports of optional dependencies."""

import importlib
from types import ModuleType

from cloudindex.errors import MissingExtraError

# What to install, where that is not the module's name. Never "cloudindex[extra]": on PyPI that is another package.
REQUIREMENTS = {
    "distributed": '"dask[distributed]"',
    "laspy": '"laspy[lazrs]"',
    "botocore": "boto3",
}


def import_extra(module: str, purpose: str) -> ModuleType:
    """Import a module that comes with an extra."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        library = module.partition(".")[0]
        raise MissingExtraError(
            f"{purpose} needs {library}. Install it with: pip install {REQUIREMENTS.get(library, library)}"
        ) from error
