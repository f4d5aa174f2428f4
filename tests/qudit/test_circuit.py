"""The usual gates and channels, and the checks on what is added to a circuit."""

import numpy as np
import pytest

from qiskit_weyl import WeylError
from qiskit_weyl.qudit import QuditCircuit
from tests.qudit.dense import evolve, hermitian, weyl, weyl_string


def gate(circuit):
    return circuit.instructions[-1].kraus[0]


def conjugated(unitary, operator):
    return unitary @ operator @ unitary.conj().T


def proportional(first, second):
    return abs(np.vdot(first, second)) == pytest.approx(len(first))


@pytest.mark.parametrize("dim", [2, 3, 4, 5, 6])
def test_clifford_gates_move_weyl_operators_as_they_should(dim):
    circuit, x, z = QuditCircuit(2, dim), weyl(dim, 0, 1), weyl(dim, 1, 0)
    assert np.allclose(gate(circuit.shift(0)), x)
    assert np.allclose(gate(circuit.clock(0, power=-1)), z.conj())
    assert np.allclose(gate(circuit.weyl(1, 1, 0)), z @ x)
    assert np.allclose(conjugated(gate(circuit.fourier(0)), x), z)
    assert proportional(conjugated(gate(circuit.phase(0)), x), z @ x)
    on_control = weyl_string(dim, [(0, 1), (0, 0)])
    assert np.allclose(conjugated(gate(circuit.sum(0, 1)), on_control), np.kron(x, x))


def test_the_cube_of_t_is_the_clock():
    assert np.allclose(np.linalg.matrix_power(gate(QuditCircuit(1).t(0)), 3), weyl(3, 1, 0))


def test_channels():
    rho = hermitian(9, np.random.default_rng(0))
    mixed, diagonal = np.trace(rho) * np.eye(9) / 9, np.diag(rho.diagonal())
    assert np.allclose(evolve(QuditCircuit(2).depolarize(0.2, [0, 1]), rho), 0.8 * rho + mixed / 5)
    assert np.allclose(evolve(QuditCircuit(2).dephase(0.2, [0, 1]), rho), 0.8 * rho + diagonal / 5)
    circuit = QuditCircuit(2).weyl_channel({((1, 2), (0, 1)): 0.25}, [1, 0])
    error = weyl_string(3, [(0, 1), (1, 2)])
    assert np.allclose(evolve(circuit, rho), 0.75 * rho + 0.25 * conjugated(error, rho))


def test_extend_moves_every_instruction_and_matrices_are_copied():
    matrix, rho = weyl(3, 1, 1), hermitian(9, np.random.default_rng(1))

    def built(first, second):
        circuit = QuditCircuit(2).sum(first, second).unitary(matrix, first)
        return circuit.lindblad([(matrix + matrix.conj().T, second)], [(matrix, first)], 0.2)

    expected, moved = evolve(built(1, 0), rho), QuditCircuit(2).extend(built(0, 1), [1, 0])
    matrix[:] = 0
    assert np.allclose(evolve(moved, rho), expected)


@pytest.mark.parametrize(
    ("add", "message"),
    [
        (lambda c: c.unitary(np.ones((3, 3)), [0]), "not unitary"),
        (lambda c: c.unitary(np.eye(3) * np.nan, [0]), "not finite"),
        (lambda c: c.unitary(np.eye(2), [0]), "wrong dimension"),
        (lambda c: c.unitary(np.eye(3), [0, 1]), "wrong dimension"),
        (lambda c: c.unitary(np.eye(9), [1, 1]), "distinct"),
        (lambda c: c.unitary(np.eye(3), [4]), "from 0 to 3"),
        (lambda c: c.unitary(np.eye(81), range(4)), "past the limit"),
        (lambda c: c.kraus([np.eye(3) / 2], [0]), "does not preserve the trace"),
        (lambda c: c.kraus([np.eye(3), np.eye(2)], [0]), "of one shape"),
        (lambda c: c.kraus([], [0]), "wrong dimension"),
        (lambda c: c.lindblad([(np.eye(3), [0])], [], -0.1), "not negative"),
        (lambda c: c.lindblad([(np.eye(3, k=1), [0])], [], 1), "not Hermitian"),
        (lambda c: c.lindblad([], [np.eye(3)], 1), "pair"),
        (lambda c: c.depolarize(1.5, 0), "from 0 to 1"),
        (lambda c: c.weyl_channel({(0, 1): 0.7, (1, 0): 0.7}, 0), "add up to 1.4"),
        (lambda c: c.weyl_channel({(0, 0): 0.5}, 0), "add up to 0.5"),
        (lambda c: c.weyl_channel({"X": 0.1}, 0), "not a Weyl string"),
        (lambda c: c.extend(QuditCircuit(1, 2)), "dimension 3"),
        (lambda c: QuditCircuit(1, 5).t(0), "dimension 3"),
        (lambda c: QuditCircuit(1, 1), "dimension is 1"),
    ],
)
def test_bad_input_leaves_the_circuit_as_it_was(add, message):
    circuit = QuditCircuit(4)
    with pytest.raises(WeylError, match=message):
        add(circuit)
    assert circuit.instructions == ()
