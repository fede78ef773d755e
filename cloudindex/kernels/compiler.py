"""Numba's compiler, without the work that our kernels do not need. That shortens the wait of a first run.

The names that are overridden here are private to Numba. If one moves, its method is no longer called, and compiling
only gets slower.
"""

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
WRAPPER = "_ZN7cpython"  # How the names of the functions start by which Python enters a kernel.


class _KernelLibrary(codegen.JITCodeLibrary):
    """Optimises a kernel once, together with its helpers. Numba would first optimise each function by itself."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout


class _OuterLibrary(_KernelLibrary):
    """Saves only machine code. Numba would add the whole source for other kernels to link, which is slow to load."""

    def serialize_using_object_code(self) -> Any:
        names = [function.name for function in self.get_defined_functions() if function.name.startswith(WRAPPER)]
        stubs = binding.parse_assembly("\n".join(f'define void @"{name}"() {{ ret void }}' for name in names))
        return self.name, "object", (self._get_compiled_object(), stubs.as_bitcode())


class _HelperLibrary(codegen.JITCodeLibrary):
    """Keeps a helper's code for linking into kernels, and generates none for the helper itself."""

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if not function.is_declaration and function.linkage.name == "external":
                function.linkage = "linkonce_odr"  # Unused, so the pass below drops it.
        self._shared_module = self._final_module.clone()
        passes = binding.create_new_module_pass_manager()
        passes.add_global_dead_code_eliminate_pass()
        passes.run(self._final_module, self._codegen._pass_builder())


class _Compiler(compiler.Compiler):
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

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.state.library = _HelperLibrary(self.state.targetctx.codegen(), "helper")
