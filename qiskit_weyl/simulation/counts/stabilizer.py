"""Clifford circuits with Pauli noise, at any width, through Stim."""

from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from math import pi

import numpy as np
import stim
from numpy.typing import NDArray

from qiskit_weyl.algebra.paulis import LETTERS, pauli_label, swap_qiskit_order
from qiskit_weyl.algebra.weyl import probabilities_from_eigenvalues
from qiskit_weyl.noise.channels import SparsePauli
from qiskit_weyl.simulation.program import operations as ops

# A tableau takes n²/2 bytes.
MAX_STABILIZER_QUBITS = 30_000

_TOLERANCE = 1e-9
_SHOTS_AT_A_TIME = 2**14


def sample_stabilizer(
    steps: Sequence[ops.ShotOperation],
    shots: int,
    rng: np.random.Generator,
    check: Callable[[], None],
) -> tuple[list[ops.Measure], NDArray[np.bool_]] | None:
    """Return the last measurement of each bit and its results, or None if Stim cannot run them.

    The caller still has to apply the readout error of the measurements that are returned.
    """
    read = {bit for step in steps if type(step) is ops.Conditional for bit in step.condition.bits}
    circuit = stim.Circuit()
    measures: list[ops.Measure] = []
    records: dict[int, int] = {}
    for step in steps:
        if type(step) is ops.Measure:
            records[step.clbit] = len(measures)
            # A condition must see the misread bit, so Stim itself has to flip it.
            inline = step.clbit in read
            measures.append(step._replace(misread=(0, 0)) if inline else step)
            piece = _measurement(step.sites[0], step.misread if inline else (0, 0))
        elif type(step) is ops.Conditional:
            piece = _feedback(step, records, len(measures))
        else:
            piece = translated(step)
        if piece is None:
            return None
        circuit += piece
    if circuit.num_qubits > MAX_STABILIZER_QUBITS:
        return None
    sampler = circuit.compile_sampler(seed=int(rng.integers(2**63)))
    last = list(records.values())
    bits = np.empty((shots, len(last)), dtype=bool)
    batch = max(min(_SHOTS_AT_A_TIME, 2**27 // max(len(measures), 1)), 1)
    for start in range(0, shots, batch):
        check()
        bits[start : start + batch] = sampler.sample(min(batch, shots - start))[:, last]
    return [measures[record] for record in last], bits


@lru_cache(maxsize=4096)
def _measurement(qubit: int, rates: tuple[float, float]) -> stim.Circuit | None:
    if rates[0] != rates[1]:
        return None
    return stim.Circuit(f"M({rates[0]}) {qubit}" if rates[0] else f"M {qubit}")


def _feedback(
    conditional: ops.Conditional, records: dict[int, int], measured: int
) -> stim.Circuit | None:
    """Translate noiseless Pauli gates that depend on a parity. A bit without a record is 0."""
    if (parity := conditional.condition.parity()) is None:
        return None
    controls = [records[clbit] - measured for clbit in sorted(parity) if clbit in records]
    if_even = bool(conditional.condition.output & 1)
    lines = []
    for runs_if_even, body in zip((if_even, not if_even), conditional.bodies, strict=True):
        for step in body:
            if not isinstance(step, ops.Table) or not _is_diagonal(step.matrix):
                return None
            probabilities = probabilities_from_eigenvalues(step.matrix.diagonal())
            if probabilities.max() < 1 - _TOLERANCE:
                return None
            for site, letter in _error(int(probabilities.argmax()), step.sites):
                if runs_if_even:
                    lines.append(f"{LETTERS[letter]} {site}")
                lines += [f"C{LETTERS[letter]} rec[{record}] {site}" for record in controls]
    return stim.Circuit("\n".join(lines))


@lru_cache(maxsize=16384)
def translated(step: ops.ShotOperation) -> stim.Circuit | None:
    """Return Stim's circuit for a step without classical bits, if it has one."""
    text = None
    if isinstance(step, ops.Table):
        text = _table(step)
    elif isinstance(step, ops.Mixture):
        text = _exclusive(zip(step.errors, step.probabilities, strict=True))
    elif isinstance(step, ops.SparseNoise):
        text = _sparse_noise(step)
    elif isinstance(step, ops.Rotation):
        turns = step.angle.offset / (pi / 2)
        if abs(turns - round(turns)) < _TOLERANCE:
            axis = _targets(zip(step.sites, step.letters, strict=True), "*")
            text = f"SPP {axis}\n" * (round(turns) % 4)
    return None if text is None else stim.Circuit(text)


def _table(step: ops.Table) -> str | None:
    """Translate a reset, a Clifford gate or a Pauli channel."""
    sites = " ".join(map(str, step.sites))
    if step.data == ops.reset(0).data:
        return f"R {sites}"
    if (gates := _clifford_gates(step.data)) is not None:
        return "\n".join(
            f"{name} {' '.join(str(step.sites[k]) for k in targets)}" for name, targets in gates
        )
    if not _is_diagonal(step.matrix):
        return None
    probabilities = np.maximum(probabilities_from_eigenvalues(step.matrix.diagonal()), 0)
    probabilities /= probabilities.sum()
    if len(step.sites) > 2:
        errors = np.flatnonzero(probabilities > 1e-15).tolist()
        return _exclusive((_error(k, step.sites), probabilities[k]) for k in errors if k)
    if np.ptp(probabilities[1:]) < 1e-15:
        return f"DEPOLARIZE{len(step.sites)}({min(probabilities[1:].sum(), 1)}) {sites}"
    # Stim orders the errors as Qiskit does, but lists the most significant qubit first.
    arguments = ", ".join(map(str, swap_qiskit_order(probabilities)[1:]))
    return f"PAULI_CHANNEL_{len(step.sites)}({arguments}) {' '.join(map(str, step.sites[::-1]))}"


@lru_cache(maxsize=4096)
def _clifford_gates(data: bytes) -> list[tuple[str, list[int]]] | None:
    """Return Stim's gates for a transfer matrix that is a signed permutation."""
    width = (len(data) // 8).bit_length() // 4
    matrix = np.frombuffer(data).reshape(4**width, -1)
    images = np.abs(matrix).argmax(axis=0)
    signs = matrix[images, np.arange(len(matrix))]
    if np.abs(matrix - matrix.round()).max() > _TOLERANCE or np.abs(signs).min() < 0.5:
        return None

    def image(index: int) -> stim.PauliString:
        return stim.PauliString(pauli_label(images[index], width)[::-1]) * round(signs[index])

    tableau = stim.Tableau.from_conjugated_generators(
        xs=[image(LETTERS.index("X") << 2 * site) for site in range(width)],
        zs=[image(LETTERS.index("Z") << 2 * site) for site in range(width)],
    )
    if (name := _named_gates().get(str(tableau))) is not None:
        return [(name, list(range(width)))]
    return [(gate.name, [t.value for t in gate.targets_copy()]) for gate in tableau.to_circuit()]


@lru_cache(maxsize=1)
def _named_gates() -> dict[str, str]:
    gates = (gate for gate in stim.gate_data().values() if gate.is_unitary)
    return {str(gate.tableau): gate.name for gate in gates if not gate.takes_pauli_targets}


def _sparse_noise(noise: ops.SparseNoise) -> str:
    terms = [
        (tuple((noise.sites[site], letter) for site, letter in pairs), weight)
        for pairs, weight in zip(noise.channel.generators, noise.channel.weights, strict=True)
        if weight
    ]
    if noise.channel.form == "mixture":
        return _exclusive(terms)
    return "\n".join(f"E({-np.expm1(-2 * rate) / 2}) {_targets(error)}" for error, rate in terms)


def _exclusive(terms: Iterable[tuple[SparsePauli, float]]) -> str:
    """Translate errors of which at most one occurs. Stim takes each as p_k / (1 − Σ_{j<k} p_j)."""
    lines: list[str] = []
    remaining = 1.0
    for error, probability in terms:
        if probability > 0:
            name = "ELSE_CORRELATED_ERROR" if lines else "E"
            lines.append(f"{name}({probability / max(remaining, probability)}) {_targets(error)}")
            remaining -= probability
    return "\n".join(lines)


def _error(index: int, sites: tuple[int, ...]) -> SparsePauli:
    return tuple((site, letter) for k, site in enumerate(sites) if (letter := index >> 2 * k & 3))


def _targets(pauli: Iterable[tuple[int, int]], separator: str = " ") -> str:
    return separator.join(f"{LETTERS[letter]}{site}" for site, letter in pauli)


def _is_diagonal(matrix: NDArray) -> bool:
    return bool(np.abs(matrix - np.diag(matrix.diagonal())).max() < 1e-13)
