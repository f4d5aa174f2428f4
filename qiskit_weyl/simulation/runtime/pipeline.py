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


class _Unloaded:
    """A code generator as a function sees it that is never loaded, and so has no environment."""

    def __init__(self, generator: Any) -> None:
        self._generator = generator

    def __getattr__(self, name: str) -> Any:
        return getattr(self._generator, name)

    def set_env(self, name: str, environment: Any) -> None:
        pass


class _SubroutineLibrary(codegen.JITCodeLibrary):
    @property
    def codegen(self) -> Any:
        return _Unloaded(self._codegen)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


class KernelCompiler(compiler.Compiler):
    """Numba's own compiler, with the cycle collector paused."""

    def compile_extra(self, func: Any) -> Any:
        """Compile a Python function."""
        with collector_paused():
            return super().compile_extra(func)


class SubroutineCompiler(KernelCompiler):
    """A compiler that stops at the intermediate code."""

    def compile_extra(self, func: Any) -> Any:
        """Compile a Python function, for kernels to link."""
        if all(hasattr(codegen.JITCodeLibrary, name) for name in _OVERRIDDEN):
            generator = self.state.targetctx.codegen()
            self.state.library = _SubroutineLibrary(generator, func.__qualname__)
        return super().compile_extra(func)
