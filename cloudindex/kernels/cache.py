"""The disk cache of compiled kernels.

Numba's own judges a kernel by its own file alone, so a change to a helper or a constant would never reach it.
It also raises when its files are damaged or cannot be written, and keeps them for ever. Here a file's name
holds a digest of every module that the kernel imports, and any failure is a miss.
"""

import hashlib
import os
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from llvmlite import binding
from numba.core import caching
from numba.core.runtime import _nrt_python

PACKAGE = Path(__file__).parents[1]
IMPORT = re.compile(r"^ *(?:from (cloudindex[\w.]*) import (\([^)]*\)|.*)|import (cloudindex[\w.]*))", re.MULTILINE)
ENTRY = re.compile(r"(cloudindex[\w.]*)-\w+-([0-9a-f]{16})\.")
CHECKSUM_BYTES = 32


@cache
def _read_module(module: str) -> tuple[bytes, list[str]]:
    """A module's digest, and the modules that it may import. The first reading stays, as the imported code does."""
    path = PACKAGE.joinpath(*module.split(".")[1:])
    try:
        source = (path / "__init__.py" if path.is_dir() else path.with_suffix(".py")).read_bytes()
    except FileNotFoundError:  # The name of a function or a constant, or a module that is gone.
        return b"", []
    imported = []
    for parent, names, whole in IMPORT.findall(source.decode()):
        imported.append(parent or whole)
        if parent and PACKAGE.joinpath(*parent.split(".")[1:]).is_dir():
            imported += [f"{parent}.{name}" for name in re.findall(r"\w+", names)]
    return hashlib.sha256(source).digest(), imported


@cache
def source_digest(module: str) -> str:
    """A digest of a module and of all that it imports from the package, directly or not."""
    digests = {}
    waiting = [module]
    while waiting:
        if (name := waiting.pop()) not in digests:
            digests[name], imported = _read_module(name)
            waiting += imported
    return hashlib.sha256(b"".join(digests[name] for name in sorted(digests))).hexdigest()[:16]


@cache
def _link_runtime() -> None:
    """Name the C functions that kernels call. Numba would first load its whole compiler, for half a second."""
    for name, address in _nrt_python.c_helpers.items():
        binding.add_symbol(name if name.startswith("_") else f"NRT_{name}", address)


class _Files(caching.IndexDataCacheFile):
    """Ends each entry with a checksum, since damaged machine code may load and then crash or compute nonsense."""

    def _load_index(self) -> Any:
        try:
            return super()._load_index()
        except Exception:  # Unpickling garbage can raise anything.
            return {}

    def _dump(self, value: Any) -> bytes:
        content = super()._dump(value)
        return content + hashlib.sha256(content).digest()

    def _load_data(self, name: str) -> Any:
        content = Path(self._data_path(name)).read_bytes()
        if hashlib.sha256(content[:-CHECKSUM_BYTES]).digest() != content[-CHECKSUM_BYTES:]:
            return None
        return super()._load_data(name)

    def save(self, key: Any, data: Any) -> None:
        # The last part lists the Python modules of all helpers, which would be imported, and which no kernel reads.
        data = (*data[:-1], ())
        # With the key, since two processes that compile for different types may choose the same file.
        super().save(key, (key, data))

    def load(self, key: Any) -> Any:
        saved_for, data = super().load(key) or (None, None)
        return data if saved_for == key else None


class KernelCache(caching.FunctionCache):
    """The cache of one kernel. Making it raises RuntimeError if there is no folder to write in."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._digest = source_digest(function.__module__)
        name = f"{function.__module__}-{function.__name__}-{self._digest}.{sys.implementation.cache_tag}"
        self._cache_file = _Files(self.cache_path, name, self._digest)
        self.await_entry: Callable[[], None] = lambda: None
        """Waits for another process that is compiling this kernel."""

    def is_empty(self) -> bool:
        """Whether the kernel has not been saved for any CPU or types."""
        return not os.path.exists(self._cache_file._index_path)

    def load_overload(self, signature: Any, context: Any) -> Any:
        self.await_entry()
        _link_runtime()
        try:
            return self._load_overload(signature, context)
        except Exception:
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError):
            self._delete_stale_entries()  # First, which may make room.
        with suppress(OSError):
            super().save_overload(signature, compiled)

    def _delete_stale_entries(self) -> None:
        """Look in the cache of every folder of the package, since kernels move."""
        own = Path(self.cache_path)
        for folder in [PACKAGE, *PACKAGE.glob("*/"), *PACKAGE.glob("*/*/")]:
            if own.name == "__pycache__":
                entries = folder / own.name
            else:
                entries = own.parent / self._impl.locator.get_suitable_cache_subpath(str(folder / "__init__.py"))
            for file in entries.glob("*.nb[ic]*"):
                entry = ENTRY.match(file.name)
                if not entry or entry[2] != source_digest(entry[1]):
                    file.unlink(missing_ok=True)
