"""Returns arrays from kernels without running any Python code.

For each array that a kernel returns, Numba unpickles the type `numpy.ndarray` by calling a Python function, and
does not check whether that failed. An interrupt there becomes a SystemError, or a crash.
"""

from typing import Any

import numpy as np
from numba.core import cpu, pythonapi


class _PythonApi(pythonapi.PythonAPI):
    """Keeps the type among the kernel's constants, where Numba keeps the dtype."""

    def from_native_value(self, kind: Any, value: Any, env_manager: Any = None) -> Any:
        self._constants = env_manager
        return super().from_native_value(kind, value, env_manager)

    def serialize_object(self, value: Any) -> Any:
        return value if value is np.ndarray else super().serialize_object(value)

    def unserialize(self, serialized: Any) -> Any:
        if serialized is np.ndarray:
            return self._constants.read_const(self._constants.add_const(np.ndarray))
        return super().unserialize(serialized)


class BoxingContext(cpu.CPUContext):
    """The context of a kernel's compile."""

    def get_python_api(self, builder: Any) -> Any:
        return _PythonApi(self, builder)
