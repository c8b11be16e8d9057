"""Numba's compiler, without the work whose results no kernel uses.

Numba optimises every function that a kernel calls and makes machine code of it, and then does
both again within the caller. Here that happens once, for the kernel as a whole. This overrides
private methods, so if Numba renames them, compiling merely takes longer.
"""

from typing import Any

import llvmlite.binding as llvm
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

_IDLE_PASSES = ("NopythonRewrites", "InlineClosureLikes")  # For array expressions and closures.


class _Library(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _builder(self) -> Any:
        options = llvm.create_pipeline_tuning_options(speed_level=3)
        options.loop_unrolling = False  # Vectors are explicit, and unrolling them gains nothing.
        return llvm.create_pass_builder(self._codegen._tm, options)


class _Routine(_Library):
    """Keeps its code only to be linked into kernels."""

    def _optimize_final_module(self) -> None:
        shared = self._shared_module = self._final_module.clone()
        for module, linkage in ((shared, "linkonce_odr"), (self._final_module, "internal")):
            for function in module.functions:
                if not function.is_declaration:
                    function.linkage = linkage
        passes = llvm.create_new_module_pass_manager()
        passes.add_global_dead_code_eliminate_pass()
        passes.run(self._final_module, self._builder())


class _Kernel(_Library):
    def _optimize_final_module(self) -> None:
        builder = self._builder()
        builder.getModulePassManager().run(self._final_module, builder)


def _compiler(library: type) -> type:
    class WithLibrary(Compiler):
        def define_pipelines(self) -> Any:
            state, pipelines = self.state, super().define_pipelines()
            state.library = library(state.targetctx.codegen(), state.func_id.func_qualname)
            state.library.enable_object_caching()
            for pipeline in pipelines:
                pipeline.passes = [x for x in pipeline.passes if x[0].__name__ not in _IDLE_PASSES]
            return pipelines

    return WithLibrary


FOR_KERNELS, FOR_ROUTINES = _compiler(_Kernel), _compiler(_Routine)
