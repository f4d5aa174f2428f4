"""A fitted layer as the model holds it: its local channels, and their Pauli twirl."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import block_diag

from qiskit_weyl.algebra.weyl import probabilities_from_eigenvalues
from qiskit_weyl.learning.design.cliffords import letters_of
from qiskit_weyl.learning.untwirled.counts import Cluster
from qiskit_weyl.learning.untwirled.outcomes import Linearized
from qiskit_weyl.noise.channels import Channel, SparsePauli, SparsePauliChannel
from qiskit_weyl.noise.local_noise import LocalNoise
from qiskit_weyl.noise.parts import Layer, PlacedGate

# A dead gate's fidelities are zero within their errors, and zero has no rate.
_LEAST_FIDELITY = 1e-3


def fitted_layer(
    cluster: Cluster,
    noise: Mapping[PlacedGate, Linearized],
    channel_of: Callable[[Linearized], Channel],
    provenance: Mapping[str, Any],
) -> Layer:
    """Return the layer of a cluster. ``channel_of`` gives fitted noise its error bars."""
    keys = [key for block in cluster.blocks for key in block.tested]
    keys += [edge.key for edge in cluster.edges]
    local = [LocalNoise(*key, channel_of(noise[key])) for key in keys]
    qubits = sorted(qubit for block in cluster.blocks for qubit in block.qubits)
    twirls = [_twirl(each, qubits, k >= len(cluster.blocks)) for k, each in enumerate(local)]
    generators, weights, covariances = zip(*twirls, strict=True)
    channel = SparsePauliChannel(
        len(qubits),
        tuple(generator for own in generators for generator in own),
        np.concatenate(weights),
        covariance=block_diag(covariances),
        provenance=provenance,
    )
    return Layer(cluster.layer, tuple(qubits), channel, local=tuple(local))


def _twirl(
    noise: LocalNoise, qubits: Sequence[int], is_edge: bool
) -> tuple[list[SparsePauli], NDArray, NDArray]:
    """Return the errors of a channel's twirl, their rates and the covariance of those."""
    sites, fidelities = list(map(qubits.index, noise.qubits)), noise.channel.matrix.diagonal()
    fidelities = fidelities.clip(_LEAST_FIDELITY)
    letters = [letters_of(pauli, len(sites)) for pauli in range(len(fidelities))]
    # An edge has errors on both its qubits alone.
    errors = [k for k, own in enumerate(letters) if (all if is_edge else any)(own)]
    by_logarithm = probabilities_from_eigenvalues(np.eye(len(fidelities))).T[errors]
    jacobian = by_logarithm / fidelities
    return (
        [tuple((s, p) for s, p in zip(sites, letters[k], strict=True) if p) for k in errors],
        by_logarithm @ np.log(fidelities),
        jacobian @ noise.channel.covariance @ jacobian.T,
    )
