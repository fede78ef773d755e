"""Late imports of optional dependencies."""

import importlib
from types import ModuleType

from cloudindex.errors import MissingExtraError


def need(module: str, extra: str, purpose: str) -> ModuleType:
    """Import a module that comes with an extra."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f'{purpose} needs {module.partition(".")[0]}. Install it with: pip install "cloudindex[{extra}]"'
        ) from error
