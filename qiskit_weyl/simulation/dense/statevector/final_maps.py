"""Readout errors and projectors, which end a circuit and are fused into its last tables.

They are not unitary, but they can be divided out of those tables and moved into the observable.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.simulation.program.operations import Table
from qiskit_weyl.simulation.program.steps import Steps

# Dividing by a map multiplies rounding errors by up to its condition number. A projector has 2.6.
_WORST_CONDITION = 30.0


class FinalMaps:
    """The one-site tables with which a coarsely fused program ends.

    Attributes:
        matrices: Their product on each site, and last the identity.
        inverses: The inverses of those.
    """

    def __init__(self, tables: Sequence[Table], program: Steps) -> None:
        self.matrices = np.tile(np.eye(4), (program.num_sites + 1 if tables else 1, 1, 1))
        self._last_steps = np.full(program.num_sites, -1)
        for table in tables:
            self.matrices[table.sites] = table.matrix @ self.matrices[table.sites]
        if tables:
            sound = np.linalg.cond(self.matrices) <= _WORST_CONDITION
            self.matrices[~sound] = np.eye(4)
            sites = [table.sites[0] for table in tables if sound[table.sites]]
            # Every site has a step, and the program lists the circuit's last step first.
            entries = np.unique(program.sites, return_index=True)[1][sites]
            self._last_steps[sites] = np.searchsorted(program.starts, entries, "right") - 1
        self.inverses = np.linalg.inv(self.matrices)

    def within(self, steps: Steps, indices: NDArray[np.int64]) -> NDArray[np.int64]:
        """Return for each entry of the program's steps ``indices`` the map fused there, or −1."""
        last = self._last_steps[steps.sites] == indices.repeat(np.diff(steps.starts))
        return np.where(last, steps.sites, -1)
