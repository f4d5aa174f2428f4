"""Numba's compiler, without the work that our kernels do not need.

Numba optimises a function three times and turns it into machine code. It then does all that again
in every caller, into which the function is linked. Here a subroutine stays as LLVM's
intermediate code until a kernel links it, and each kernel is optimised as a whole.

That takes some of Numba's private methods. If a release lacks one, its own compiler is used.
"""

from typing import Any

from numba.core import codegen, compiler

from qiskit_weyl.simulation.runtime.collector import collector_paused

_OVERRIDDEN = ("_optimize_functions", "_optimize_final_module", "_finalize_final_module")


class _KernelLibrary(codegen.JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout


class _Unloaded:
    """A code generator as a function sees it that is never loaded, and so has no environment."""

    def __init__(self, generator: Any) -> None:
        self._generator = generator

    def __getattr__(self, name: str) -> Any:
        return getattr(self._generator, name)

    def set_env(self, name: str, environment: Any) -> None:
        pass


class _SubroutineLibrary(_KernelLibrary):
    @property
    def codegen(self) -> Any:
        return _Unloaded(self._codegen)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


def _compiler_with(library: Any) -> Any:
    class Compiler(compiler.Compiler):
        def compile_extra(self, function: Any) -> Any:
            self.state.library = library(self.state.targetctx.codegen(), function.__qualname__)
            self.state.library.enable_object_caching()
            with collector_paused():
                return super().compile_extra(function)

    known = all(hasattr(codegen.JITCodeLibrary, name) for name in _OVERRIDDEN)
    return Compiler if known else compiler.Compiler


KERNEL_COMPILER, SUBROUTINE_COMPILER = map(_compiler_with, (_KernelLibrary, _SubroutineLibrary))
