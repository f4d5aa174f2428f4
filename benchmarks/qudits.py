"""Qudit circuits and continuous time: accuracy, time to a precision, and the rate of path-steps.

Run ``python benchmarks/qudits.py``, or with ``--smoke`` for small sizes. Times are CPU times
on one thread, after the kernels are compiled, and include the conversion of the circuit.
"""

import argparse
import time

import numpy as np
import qutip
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp, Statevector, random_unitary

from qiskit_weyl import LindbladEvolution, WeylEstimator
from qiskit_weyl.qudit import QuditCircuit, estimate, negativity

SHIFT = np.roll(np.eye(3), 1, axis=0)
SUM = QuditCircuit(2).sum(0, 1).instructions[0].kraus[0]
NOISE = 1e-3


def timed(function):
    began = time.process_time()
    return function(), time.process_time() - began


def check(name, value, std, expected, seconds):
    sigmas = abs(value - expected) / (std + 1e-12)
    print(f"{name}: {value:.4f} ± {std:.4f}, expected {expected:.4f}, {seconds:.2f} s")
    if sigmas > 5:
        raise SystemExit(f"The value is off by {sigmas:.1f} standard errors.")


def clifford_t(width, depth):
    """Return a noisy circuit whose ten T gates all branch, and the exact value of X on qudit 0.

    A GHZ state is made, scrambled and unscrambled; then come the T gates, and the state is unmade.
    T gates act alike on any qutrit of a GHZ state, and every noisy gate damps the value equally.
    """
    ladder = [(q, q + 1) for q in range(width - 1)]
    bricks = [(q, q + 1) for layer in range(depth // 2) for q in range(layer % 2, width - 1, 2)]
    circuit = QuditCircuit(width).fourier(0)
    for pair in ladder:
        circuit.sum(*pair).depolarize(NOISE, pair)
    for pair in bricks:
        circuit.sum(*pair)
    for pair in reversed(bricks):
        circuit.unitary(SUM.T, pair)
    for qudit in range(0, width, width // 10):
        circuit.t(qudit)
    for pair in reversed(ladder):
        circuit.unitary(SUM.T, pair)
    magic = Statevector(np.exp(2j * np.pi * np.array([0, 10, 80]) / 9) / np.sqrt(3))
    return circuit, (1 - NOISE) ** len(ladder) * magic.expectation_value(SHIFT)


def run_clifford_t(width, depth):
    (circuit, expected), factors = clifford_t(width, depth), [(SHIFT, [0])]
    result, seconds = timed(lambda: estimate(circuit, factors, seed=1, threads=1))
    check(f"{width} qutrits, ten T gates", result.value, result.std, expected, seconds)
    bound = negativity(circuit, factors).log10_bound
    print(
        f"  {len(circuit.instructions)} instructions, {result.guarantee}, log10 M_B = {bound:.2f}"
    )


def run_rate(name, gate, width, depth, samples):
    """Time paths through distinct steps: the extra time of more paths, less the conversion."""
    circuit = QuditCircuit(width)
    pairs = [(q, q + 1) for layer in range(depth) for q in range(layer % 2, width - 1, 2)]
    for pair in pairs:
        circuit.unitary(gate, pair).depolarize(0.01, pair)
    factors = [(SHIFT + SHIFT.T, [qudit]) for qudit in range(width)]
    few, many = (
        timed(lambda n=n: estimate(circuit, factors, samples=n, seed=1, threads=1))[1]
        for n in (1000, 1000 + samples)
    )
    print(f"{name}: {samples * len(pairs) / (many - few):.2e} path-steps a second")


def chain(width):
    def pauli(*terms):
        return SparsePauliOp.from_sparse_list(terms, width)

    bonds = [("ZZ", [q, q + 1], 1.0) for q in range(width - 1)]
    hamiltonian = pauli(*bonds, *(("X", [q], 1.0) for q in range(width)))
    jumps = [pauli(("X", [q], 0.25), ("Y", [q], 0.25j)) for q in range(width)]
    return hamiltonian, jumps, pauli(("Z", [width // 2], 1.0))


def window(width, duration):
    hamiltonian, jumps, observable = chain(width)
    operators = [qutip.Qobj(op.to_matrix(sparse=True)) for op in (hamiltonian, observable, *jumps)]
    start, options = qutip.fock_dm(2**width, 0), {"atol": 1e-10, "rtol": 1e-8}
    result = qutip.mesolve(
        operators[0], start, [0, duration], operators[2:], e_ops=[operators[1]], options=options
    )
    return result.expect[0][-1].real


def run_chain(width, duration, precision, windows):
    narrow, wide = (window(size, duration) for size in windows)
    hamiltonian, jumps, observable = chain(width)
    circuit = QuantumCircuit(width)
    circuit.append(LindbladEvolution(hamiltonian, jumps, duration), range(width))
    estimator = WeylEstimator(default_precision=precision, seed=1, threads=1)
    result, seconds = timed(lambda: estimator.run([(circuit, observable)]).result()[0])
    check(f"{width}-site chain, t = {duration}", result.data.evs, result.data.stds, wide, seconds)
    print(f"  {result.metadata['samples']} paths; the windows differ by {abs(wide - narrow):.0e}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--smoke", action="store_true")
    smoke = parser.parse_args().smoke
    width, depth, samples = (20, 4, 100_000) if smoke else (100, 20, 200_000)
    print("Warm-up")
    run_clifford_t(10, 2)
    run_chain(12, 0.1, 0.01, (3, 5))
    print("Measurements")
    run_clifford_t(width, depth)
    run_rate("Clifford tables", SUM, width, depth, samples)
    run_rate("Dense tables", random_unitary(9, seed=1).data, width, depth, samples)
    for duration in (0.2,) if smoke else (0.2, 0.4):
        run_chain(20 if smoke else 50, duration, 0.01 if smoke else 0.001, (5, 7))


if __name__ == "__main__":
    main()
