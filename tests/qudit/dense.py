"""Qudit circuits by qiskit.quantum_info and QuTiP, which share no code with ours."""

import numpy as np
import qutip
from qiskit.quantum_info import (
    DensityMatrix,
    Kraus,
    Operator,
    random_density_matrix,
    random_hermitian,
    random_unitary,
)

from qiskit_weyl.qudit import QuditCircuit


def weyl(dim, a, b):
    shift = np.array([[row == (column + 1) % dim for column in range(dim)] for row in range(dim)])
    clock = np.diag(np.exp(2j * np.pi * np.arange(dim) / dim))
    return np.linalg.matrix_power(clock, a) @ np.linalg.matrix_power(shift.astype(int), b)


def weyl_string(dim, string):
    return kron([weyl(dim, *pair) for pair in string])


def kron(matrices):
    result = np.eye(1)
    for matrix in matrices:
        result = np.kron(matrix, result)
    return result


def widen(matrix, qudits, width, dim):
    local = Operator(np.asarray(matrix), (dim,) * len(qudits), (dim,) * len(qudits))
    whole = Operator(np.eye(dim**width), (dim,) * width, (dim,) * width)
    return whole.compose(local, list(qudits)).data


def evolve(circuit, rho):
    width, dim = circuit.num_qudits, circuit.dim
    for step in circuit.instructions:
        if hasattr(step, "time"):
            hamiltonian = sum(widen(*term, width, dim) for term in step.hamiltonian) + 0 * rho
            jumps = [qutip.Qobj(widen(*term, width, dim)).to("csr") for term in step.jumps]
            options = {"atol": 1e-11, "rtol": 1e-10, "nsteps": 100_000}
            start, hamiltonian = qutip.Qobj(rho), qutip.Qobj(hamiltonian).to("csr")
            result = qutip.mesolve(hamiltonian, start, [0, step.time], jumps, options=options)
            rho = result.final_state.full()
        else:
            dims = (dim,) * len(step.qudits)
            state = DensityMatrix(rho, (dim,) * width)
            rho = sum(
                state.evolve(Operator(np.array(k), dims, dims), list(step.qudits)).data
                for k in step.kraus
            )
    return rho


def dense_value(circuit, factors, state=None):
    width, dim = circuit.num_qudits, circuit.dim
    rho = evolve(circuit, kron(state or [np.diag(np.eye(dim)[0])] * width).astype(complex))
    for matrix, qudits in factors:
        rho = widen(matrix, qudits, width, dim) @ rho
    return np.trace(rho)


def near_identity(side, strength, rng):
    levels, vectors = np.linalg.eigh(hermitian(side, rng))
    return vectors * np.exp(1j * strength * levels) @ vectors.conj().T


def hermitian(side, rng):
    matrix = random_hermitian(side, seed=rng).data
    return matrix / np.linalg.norm(matrix, 2)


def damping(dim, rate):
    lowering = np.sqrt(rate) * np.eye(dim, k=1)
    return Kraus([np.diag(np.sqrt([1] + [1 - rate] * (dim - 1))), lowering]).data


def random_state(width, dim, rng):
    mixed = [random_density_matrix(dim, rank=1, seed=rng).data for _ in range(width)]
    return [0.3 * rho + 0.7 * np.diag(np.eye(dim)[0]) for rho in mixed]


def random_basis(dim, rng):
    """Return a basis that is neither Hermitian nor unitary, with tr(B†B) = 1."""
    mixing = near_identity(dim * dim, 0.1, rng)
    return list(mixing.reshape(-1, dim, dim))


def random_circuit(width, dim, length, rng):
    circuit = QuditCircuit(width, dim)
    for _ in range(length):
        kind, qudits = rng.integers(7), rng.permutation(width).tolist()
        if kind == 0:
            circuit.unitary(random_unitary(dim, seed=rng).data, qudits[0])
        elif kind == 1:
            circuit.kraus(damping(dim, rng.uniform(0, 0.5)), qudits[:1])
        elif kind == 2:
            circuit.weyl_channel({(0, 1): 0.1, (1, 1): 0.05}, qudits[0])
        elif kind == 3:
            circuit.sum(*qudits[:2]).dephase(0.1, qudits[:2])
        elif kind == 4:
            terms = [(hermitian(dim * dim, rng), qudits[:2]), (hermitian(dim, rng), qudits[1:2])]
            terms.append((hermitian(dim * dim, rng), qudits[-2:]))
            circuit.lindblad(terms, [(np.eye(dim, k=1), qudits[-1:])], rng.uniform(0, 0.03))
        else:
            circuit.unitary(near_identity(dim * dim, 0.2, rng), qudits[:2])
    return circuit
