"""The first job after an installation, which would have to wait for the kernels to compile.

If it is small, it runs in NumPy, and the kernels are compiled only for a second job. If it is
large, other processes share the compiling.
"""

from contextlib import AbstractContextManager
from itertools import count

from qiskit_weyl.provider.options import EstimatorOptions
from qiskit_weyl.simulation.program.binding import fill_tables
from qiskit_weyl.simulation.runtime.alongside import PROPAGATION, SAMPLING, compiled_alongside
from qiskit_weyl.simulation.runtime.jit import is_compiled

_jobs = count()
# The largest kernels that a method may need, in the order in which it comes to them.
_LARGEST = {"auto": [PROPAGATION, SAMPLING], "propagate": [PROPAGATION], "sample": [SAMPLING]}


def claim() -> bool:
    """Return whether this is the first job of the process, and no kernel has been compiled."""
    # Every engine begins with this kernel.
    return next(_jobs) == 0 and not is_compiled(fill_tables)


def shared_compiling(options: EstimatorOptions) -> AbstractContextManager[None]:
    """Return a context in which the spare threads of a job compile for it, as processes."""
    kernels = _LARGEST.get(options.request(options.default_precision).method, [])
    return compiled_alongside(kernels, options.control().threads - 1)
