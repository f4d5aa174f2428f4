"""The reader of OpenQASM against Qiskit's exporters and importers."""

import pytest
from qiskit import QuantumCircuit, qasm2, qasm3
from qiskit.circuit.library import GlobalPhaseGate
from qiskit.circuit.random import random_circuit
from qiskit.quantum_info import Operator

from qiskit_weyl import WeylError, WeylWarning
from qiskit_weyl.cli.readers.qasm import parse_qasm

START = 'OPENQASM 3; include "stdgates.inc"; qubit[4] q;'


def load2(text):
    return qasm2.loads(text, custom_instructions=qasm2.LEGACY_CUSTOM_INSTRUCTIONS)


def outline(circuit):
    return [(item.name, [circuit.find_bit(q).index for q in item.qubits]) for item in circuit.data]


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(("dump", "load"), [(qasm2.dumps, load2), (qasm3.dumps, qasm3.loads)])
def test_random_circuits_keep_their_names_qubits_and_action(dump, load, seed):
    circuit = random_circuit(4, 5, max_operands=3, seed=seed)
    read, _ = parse_qasm(text := dump(circuit))
    assert Operator(read).equiv(Operator(circuit))
    # Qiskit's importer of version 3 turns id into U.
    if "id" not in circuit.count_ops():
        assert outline(read) == outline(load(text))


@pytest.mark.parametrize(
    "angle",
    [
        "-2^2",
        "2^3^2",
        "2^-1^2",
        "2*3^2",
        "2^2*3",
        "1/2*pi",
        "1-2-3",
        "8/2/2",
        "1/-2^2",
        "-sin(1)^2",
        "1.e-1",
    ],
)
def test_angles_of_version_2(angle):
    text = f'OPENQASM 2.0; include "qelib1.inc"; qreg q[1]; rx({angle}) q[0];'
    assert parse_qasm(text)[0].data[0].params == pytest.approx(load2(text).data[0].params)


@pytest.mark.parametrize(
    "text",
    [
        "x q[-1]; h q[:-2]; s q[0:2:3]; t q[3:-1:1]; y q[{2, 0}];",
        "cx q[0:1], q[2:3]; cz q[3], q[0:2];",
        "let pair = q[{3, 1}]; cx pair[0], pair[-1];",
        "ctrl @ U(1, 2, 3) q[2], q[0]; ctrl @ u2(1, 2) q[0], q[1];",
        "negctrl @ ctrl @ x q[1], q[0], q[2]; inv @ ctrl @ s q[3], q[1];",
        "gate g(a, b) x { rx(a) x; gphase(b); } ctrl @ inv @ g(1, 2) q[0], q[1];",
    ],
)
def test_statements_of_version_3(text):
    read, wanted = parse_qasm(START + text)[0], qasm3.loads(START + text)
    assert outline(read) == outline(wanted)
    assert Operator(read) == Operator(wanted)


@pytest.mark.parametrize("dump", [qasm2.dumps, qasm3.dumps])
def test_pauli_gates_and_global_phases(dump):
    circuit = QuantumCircuit(2)
    circuit.pauli("XY", [0, 1])
    if dump is qasm3.dumps:
        circuit.append(GlobalPhaseGate(0.3))
    circuit.pauli("ZI", [0, 1])
    assert Operator(parse_qasm(dump(circuit))[0]).equiv(Operator(circuit))


def test_delays_of_several_lengths():
    circuit = QuantumCircuit(1)
    circuit.delay(160, 0)
    circuit.delay(320, 0)
    assert parse_qasm(qasm2.dumps(circuit))[0].data == circuit.data


def test_an_opaque_gate_is_not_taken_for_bqskits():
    circuit, _ = parse_qasm("OPENQASM 2.0; opaque st a; qreg q[1]; st q[0];")
    assert circuit.data[0].operation.definition is None


def test_a_caret_in_an_angle_of_version_3_is_refused():
    with pytest.raises(WeylError, match=r"Write \*\* for a power"):
        parse_qasm(START + "rx(pi/(2^3)) q[0];")


def test_a_loop_over_negative_numbers_divides_as_qiskit_does():
    with pytest.warns(WeylWarning, match="without the rounding"):
        circuit, _ = parse_qasm(START + "for int i in {-1, 5} rx(i/2) q[0];")
    turns, _, body = circuit.data[0].params
    assert [body.assign_parameters([turn]).data[0].params for turn in turns] == [[-0.5], [2.5]]


def test_long_weighted_sums_of_inputs():
    inputs = "".join(f"input float a{k};" for k in range(300))
    angle = "+".join(f"{k + 0.5}*a{k}" for k in range(300))
    circuit, _ = parse_qasm(f"{START}{inputs}" + f"rx({angle}) q[0];" * 80)
    (last,) = circuit.data[79].params
    assert float(last.bind(dict.fromkeys(last.parameters, 1))) == pytest.approx(300**2 / 2)
