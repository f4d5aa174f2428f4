"""The first job after an installation, which would have to wait for the kernels to compile.

If it is small, it runs in NumPy, and the kernels are compiled only for a second job. If it is
large, a second process shares the compiling.
"""

from itertools import count

from qiskit_weyl.simulation.program.binding import fill_tables
from qiskit_weyl.simulation.runtime.jit import is_compiled

_jobs = count()


def claim() -> bool:
    """Return whether this is the first job of the process, and no kernel has been compiled."""
    # Every engine begins with this kernel.
    return next(_jobs) == 0 and not is_compiled(fill_tables)
