"""Numba's compiler, without the work that our kernels do not need. That shortens the wait of a first run.

The methods that are overridden here are private to Numba, and so is what they use. If a method moves, ours is no longer
called. If a name that ours uses moves, Numba's own method is called instead. Either way, compiling only gets slower.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from llvmlite import binding
from numba.core import codegen, compiler

from cloudindex.kernels.boxing import BoxingContext

# They serve language features that no kernel uses, and each walks through the whole function several times.
NEEDLESS_PASSES = {
    "WithLifting",
    "InlineClosureLikes",
    "MakeFunctionToJitFunction",
    "InlineInlinables",
    "FindLiterallyCalls",
    "LiteralUnroll",
    "NopythonRewrites",
}
WRAPPERS = "_ZN7cpython", "cfunc."  # How the names of the functions start by which Python and C enter a kernel.


def _or_as_usual(method: Callable[..., Any]) -> Callable[..., Any]:
    """Fall back on Numba's method of this name. Ours must look up all that it needs before it changes anything."""

    def call(self: Any, *arguments: Any) -> Any:
        with suppress(AttributeError, TypeError):
            return method(self, *arguments)
        usual = next(base for base in type(self).__mro__ if base.__module__ != __name__)
        return getattr(usual, method.__name__)(self, *arguments)

    return call


class _KernelLibrary(codegen.JITCodeLibrary):
    """Optimises a kernel once, together with its helpers. Numba would first optimise each function by itself."""

    @_or_as_usual
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout


class _OuterLibrary(_KernelLibrary):
    """Saves only machine code. Numba would add the whole source for other kernels to link, which is slow to load."""

    @_or_as_usual
    def serialize_using_object_code(self) -> Any:
        names = [function.name for function in self.get_defined_functions() if function.name.startswith(WRAPPERS)]
        stubs = binding.parse_assembly("\n".join(f'define void @"{name}"() {{ ret void }}' for name in names))
        return self.name, "object", (self._get_compiled_object(), stubs.as_bitcode())


class _HelperLibrary(codegen.JITCodeLibrary):
    """Keeps a helper's code for linking into kernels, and generates none for the helper itself."""

    @_or_as_usual
    def _optimize_final_module(self) -> None:
        passes, builder = binding.create_new_module_pass_manager(), self._codegen._pass_builder()
        passes.add_global_dead_code_eliminate_pass()
        for function in self._final_module.functions:
            if not function.is_declaration and function.linkage.name == "external":
                function.linkage = "linkonce_odr"  # Unused, so the pass below drops it.
        self._shared_module = self._final_module.clone()
        passes.run(self._final_module, builder)


class _RoutineLibrary(_HelperLibrary):
    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            if not function.is_declaration:
                function.attributes.add("noinline")
                function.attributes.add("optsize")
        super().add_ir_module(module)


class _Compiler(compiler.Compiler):
    @_or_as_usual
    def define_pipelines(self) -> list[Any]:
        pipeline = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        pipeline.passes = [step for step in pipeline.passes if step[0].__name__ not in NEEDLESS_PASSES]
        pipeline.finalize()
        return [pipeline]


class InnerKernelCompiler(_Compiler):
    """For kernels that others may call. Each compile has its own context, so other users of Numba are not affected."""

    library_class = _KernelLibrary

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.state.targetctx.__class__ = BoxingContext
        self.state.library = self.library_class(self.state.targetctx.codegen(), "kernel")
        self.state.library.enable_object_caching()


class KernelCompiler(InnerKernelCompiler):
    """For kernels that only Python calls."""

    library_class = _OuterLibrary


class HelperCompiler(_Compiler):
    """For functions that only kernels call."""

    library_class = _HelperLibrary

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.state.library = self.library_class(self.state.targetctx.codegen(), "helper")


class RoutineCompiler(HelperCompiler):
    """For helpers that are neither inlined nor unrolled."""

    library_class = _RoutineLibrary
