"""OpenQASM as other tools write it. The matrices are those of each tool's documentation."""

from pathlib import Path

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Gate
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.quantum_info import Operator, Pauli, Statevector
from qiskit_aer.noise import NoiseModel, depolarizing_error
from scipy.linalg import block_diag, expm, fractional_matrix_power

from qiskit_weyl import WeylNoiseModel, WeylWarning
from qiskit_weyl.cli.readers.qasm import parse_qasm

ONE, X, Y, Z = (Operator.from_label(letter).data for letter in "IXYZ")
XX, YY, ZZ = (np.kron(each, each) for each in (X, Y, Z))
SWAP = (np.eye(4) + XX + YY + ZZ) / 2
PHASE = np.exp(0.7j)


def read(version, text):
    return parse_qasm(f"OPENQASM {version}.0;\n{text}")[0]


def matrix(version, call, width):
    """Return the matrix of a call, with its first qubit on the left."""
    qubits = ", ".join(f"q[{k}]" for k in range(width))
    return Operator(read(version, f"qreg q[{width}];\n{call} {qubits};").reverse_bits()).data


def turn(angle, axis):
    return expm(-0.5j * angle * axis)


def axis(angle):
    return np.cos(angle) * X + np.sin(angle) * Y


@pytest.mark.parametrize("version", [2, 3])
def test_every_standard_gate_is_known_by_name(version):
    for name, gate in get_standard_gate_name_mapping().items():
        if isinstance(gate, Gate) and gate.num_qubits:
            angles = [0.3, 0.7, 1.1, 1.9][: len(gate.params)]
            qubits = ", ".join(f"q[{k}]" for k in range(gate.num_qubits))
            (found,) = read(version, f"qreg q[4]; {name}({str(angles)[1:-1]}) {qubits};").data
            assert found.operation == gate.base_class(*angles)


GATES = {
    (3, "vi"): np.exp(-0.25j * np.pi) * turn(-np.pi / 2, X),
    (3, "cv"): block_diag(ONE, fractional_matrix_power(X, 0.5)),
    (3, "ecr"): (np.kron(X, ONE) - np.kron(Y, X)) / 2**0.5,
    (3, "xy(0.7)"): turn(-0.35, XX + YY),
    (3, "pswap(0.7)"): SWAP @ np.diag([1, PHASE, PHASE, 1]),
    (3, "cphaseshift00(0.7)"): np.diag([PHASE, 1, 1, 1]),
    (3, "cphaseshift01(0.7)"): np.diag([1, PHASE, 1, 1]),
    (3, "cphaseshift10(0.7)"): np.diag([1, 1, PHASE, 1]),
    (3, "gpi(0.7)"): axis(0.7),
    (3, "gpi2(0.7)"): turn(np.pi / 2, axis(0.7)),
    (3, "prx(0.3, 0.7)"): turn(0.3, axis(0.7)),
    (3, "ms(0.3, 0.7, 1.1)"): turn(1.1, np.kron(axis(0.3), axis(0.7))),
    (3, "negctrl @ ctrl @ gpi(0.7)"): block_diag(ONE, axis(0.7), ONE, ONE),
    (3, "ctrl @ inv @ pow(2) @ rx(0.3)"): block_diag(ONE, turn(-0.6, X)),
    (3, "ctrl @ negctrl @ gphase(0.7)"): np.diag([1, 1, PHASE, 1]),
    (3, "pow(0.5) @ phaseshift(4)"): np.diag([1, np.exp(0.5j * (4 - 2 * np.pi))]),
    (3, "#pragma braket unitary([[0, 1.0im], [0.6 - 0.8im, 0]])"): [[0, 1j], [0.6 - 0.8j, 0]],
    (3, "gate rz(t) a { p(t) a; } gate g a { rz(0.7) a; } ctrl @ g"): np.diag([1, 1, 1, PHASE]),
    (2, "gphase(0.7)"): PHASE * ONE,
    (2, 'include "hqslib1.inc"; U1q(0.3, 0.7)'): turn(0.3, axis(0.7)),
    (2, "ZZ"): turn(np.pi / 2, ZZ),
    (2, "Rxxyyzz(0.3, 0.7, 1.1)"): turn(1, 0.3 * XX + 0.7 * YY + 1.1 * ZZ),
    (2, "fsim(0.3, -0.7)"): turn(0.3, XX + YY) @ np.diag([1, 1, 1, PHASE]),
    (2, "iccx"): block_diag(np.eye(6), 1j * X),
    (2, "b"): expm(1j * np.pi * (XX / 4 + YY / 8)),
    (2, "rx(-2^2/8 + ln(1))"): turn(-0.5, X),
}


@pytest.mark.filterwarnings("ignore:The file's gate 'rz'")
@pytest.mark.parametrize(("version", "call"), GATES)
def test_gates_have_their_tools_matrices(version, call):
    expected = GATES[version, call]
    found = matrix(version, call, len(expected).bit_length() - 1)
    np.testing.assert_allclose(found, expected, atol=1e-12)


@pytest.mark.parametrize(
    "call",
    [
        "ctrl @ negctrl @ pow(2) @ gpi2(t) q[0], q[1], q[2];",
        "negctrl @ ctrl @ inv @ ry(t) q[0], q[1], q[2];",
        "ctrl @ cu(t, 1, t, 2*t) q[0], q[1], q[2];",
        "negctrl(2) @ gphase(t) q[0], q[2]; gphase(t);",
        "gate g(a) b, c { ctrl @ gpi(a) b, c; ry(a) c; } ctrl @ inv @ g(t) q[0], q[1], q[2];",
    ],
)
def test_modifiers_follow_inputs_and_loop_variables(cli, call):
    start = "qubit[3] q; U(1, 2, 3) q;"
    state = Statevector(read(3, f"{start} const float t = 2; {call}"))
    definition, _, call = call.rpartition("}")
    for text, values in [
        (f"input float t; {call}", ["--values", "t=2"]),
        (f"for int t in {{2}} {{ {call} }}", []),
    ]:
        Path("c").write_text(f"OPENQASM 3; {start} {definition}{'}' * bool(definition)} {text}")
        found = cli("estimate", "c", "-o", "XZY", "--json", *values).value
        assert found == pytest.approx(state.expectation_value(Pauli("XZY")))


@pytest.mark.parametrize("version", [2, 3])
def test_a_definition_wins_even_after_its_use(version):
    with pytest.warns(WeylWarning, match="sxdg_custom"):
        found = read(version, "qreg q[1]; sxdg q; v q; gate sxdg a { h a; } gate v a { z a; }")
    assert Operator(found).equiv(Operator(Z) @ Operator.from_label("H"))


def test_angles_written_into_a_standard_gates_body_are_checked_for_each_call():
    text = "gate rzz(t) a, b { cx a, b; rz(0.3) b; cx a, b; } qreg q[2];"
    with pytest.warns(WeylWarning, match="rzz_custom"):
        found = read(2, text + "rzz(0.3) q[0], q[1]; rzz(0.4) q[0], q[1];")
    assert [item.name for item in found.data] == ["rzz", "rzz_custom"]


def test_a_braket_file_gets_noise_by_name(cli):
    noise = NoiseModel()
    noise.add_all_qubit_quantum_error(depolarizing_error(0.1, 2), "cx")
    noise.add_all_qubit_quantum_error(depolarizing_error(0.2, 1), "gpi")
    WeylNoiseModel.from_aer(noise).save("model.json")
    Path("c").write_text(
        "OPENQASM 3.0;\ninput float a;\nbit[2] b;\n#pragma braket verbatim\nbox{\nh $0;\n"
        "cnot $0, $1;\ngpi(a) $1;\n}\n#pragma braket noise bit_flip(0.15) $0\n"
        "b[0] = measure $0;\n#pragma braket result expectation z($0) @ z($1)"
    )
    result = cli("estimate", "c", "-o", "ZZ", "--values", "a=1", "--noise", "model.json", "--json")
    assert result.value == pytest.approx(-0.9 * 0.8 * 0.7)
    assert "braket result" in result.err


@pytest.mark.parametrize(
    ("channel", "x", "z"),
    [
        ("phase_flip(0.1) $0", 0.8 * 0.6, 0.8),
        ("pauli_channel(0.1, 0.2, 0.05) $0", 0.5 * 0.6, 0.4 * 0.8),
        ("depolarizing(0.3) $0", 0.6 * 0.6, 0.6 * 0.8),
        ("two_qubit_depolarizing(0.15) $0, $1", 0.84 * 0.6, 0.84 * 0.8),
        ("two_qubit_dephasing(0.3) $0, $1", 0.6 * 0.6, 0.8),
        ("amplitude_damping(0.19) $0", 0.9 * 0.6, 0.81 * 0.8 + 0.19),
        ("generalized_amplitude_damping(0.19, 0.75) $0", 0.9 * 0.6, 0.81 * 0.8 + 0.19 * 0.5),
        ("phase_damping(0.19) $0", 0.9 * 0.6, 0.8),
        ("kraus([[0,0,1,0], [0,0,0,1], [1,0,0,0], [0,1,0,0]]) $0, $1", 0.6, -0.8),
    ],
)
def test_brakets_noise(cli, channel, x, z):
    Path("c").write_text(f"OPENQASM 3;\nry(arccos(0.8)) $0;\n#pragma braket noise {channel}\n")
    results = cli("estimate", "c", "-o", "X0", "-o", "Z0", "--json").data["results"]
    assert [each["value"] for each in results] == pytest.approx([x, z])


def test_aliases_constants_and_whole_registers():
    found = read(
        3,
        """const int n = 2; qubit[2*n] q; let r = q[n:] ++ q[{1}]; float a = pi/n;
        cx q[0], r; rx(a) r[-1]; for int k in [n:-1:1] ry(k) q[k];""",
    )
    expected = QuantumCircuit(4)
    expected.cx(0, [2, 3, 1])
    expected.rx(np.pi / 2, 1)
    expected.ry(2, 2)
    expected.ry(1, 1)
    assert Operator(found) == Operator(expected)
