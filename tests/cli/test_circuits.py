"""Circuit files: every format gives the same circuit, and bad ones are refused in one line."""

import gzip
import io
import re
import struct
from pathlib import Path

import pytest
from qiskit import QuantumCircuit, qasm2, qasm3, qpy
from qiskit.circuit import Gate, ParameterVector
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.quantum_info import Operator, Pauli, Statevector
from qiskit_aer.noise import NoiseModel, depolarizing_error

from qiskit_weyl import WeylNoiseModel, WeylWarning
from qiskit_weyl.cli.readers.circuits import read_circuit

TWO = 'OPENQASM 2.0;\ninclude "qelib1.inc";\n'
THREE = 'OPENQASM 3.0;\ninclude "stdgates.inc";\n'


def to_qpy(circuit, **options):
    file = io.BytesIO()
    qpy.dump(circuit, file, **options)
    return file.getvalue()


WRITERS = {
    "qasm2": lambda circuit: qasm2.dumps(circuit).encode(),
    "qasm3": lambda circuit: qasm3.dumps(circuit).encode(),
    "qpy": to_qpy,
    "old qpy": lambda circuit: to_qpy(circuit, version=13),
    "zipped qpy": lambda circuit: gzip.compress(to_qpy(circuit)),
}


def load(folder, content):
    path = folder / "circuit é.txt"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_circuit(str(path))[0]


@pytest.mark.parametrize("form", WRITERS)
def test_every_standard_gate_comes_back(tmp_path, form):
    circuit = QuantumCircuit(4)
    for gate in get_standard_gate_name_mapping().values():
        if isinstance(gate, Gate) and gate.num_qubits:
            angles = [0.3, 0.7, 1.1, 1.9][: len(gate.params)]
            circuit.append(gate.base_class(*angles), range(gate.num_qubits))
    found = load(tmp_path, WRITERS[form](circuit))
    assert Operator(found).equiv(Operator(circuit))
    # Noise goes by these names.
    assert {"ecr", "rzz", "rzx", "sx", "id", "r", "iswap"} <= set(found.count_ops())


@pytest.mark.parametrize("form", ["qasm2", "qasm3", "qpy"])
def test_the_parts_of_a_custom_gate_get_noise(cli, form):
    inner, circuit, noise = QuantumCircuit(2, name="bell"), QuantumCircuit(2), NoiseModel()
    inner.h(0)
    inner.cx(0, 1)
    circuit.append(inner.to_gate(), [0, 1])
    noise.add_all_qubit_quantum_error(depolarizing_error(0.1, 2), "cx")
    WeylNoiseModel.from_aer(noise).save("model.json")
    Path("c").write_bytes(WRITERS[form](circuit))
    result = cli("estimate", "c", "-o", "ZZ", "--noise", "model.json", "--json")
    assert result.value == pytest.approx(0.9)


@pytest.mark.parametrize("form", ["qasm3", "qpy"])
def test_values_follow_the_order_of_the_original_circuit(cli, form):
    circuit, values = QuantumCircuit(1), [0.1 * k + 0.05 for k in range(12)]
    for k, angle in enumerate(ParameterVector("θ", 12)):
        circuit.r(angle, k, 0)
    Path("c").write_bytes(WRITERS[form](circuit))
    result = cli("estimate", "c", "-o", "X", "--values", str(values), "--json")
    expected = Statevector(circuit.assign_parameters(values)).expectation_value(Pauli("X"))
    assert result.value == pytest.approx(expected)


@pytest.mark.parametrize(("head", "register"), [(TWO, "qreg q[1];"), (THREE, "qubit[1] q;")])
def test_arguments_of_a_defined_gate_keep_their_order(tmp_path, head, register):
    text = "gate g(theta, spare, phi) a { ry(theta) a; rz(phi) a; }"
    text += f"gate k(z, y) a {{ g(z, y, 2*y) a; }} {register} k(0.3, 0.5) q[0];"
    expected = QuantumCircuit(1)
    expected.ry(0.3, 0)
    expected.rz(1.0, 0)
    assert Operator(load(tmp_path, head + text)).equiv(Operator(expected))


def test_a_files_own_definition_wins_over_a_standard_name(tmp_path):
    with pytest.warns(WeylWarning, match="sx_custom"):
        found = load(tmp_path, TWO + "gate sx a { h a; } qreg p[1]; sx p[0];")
    assert Operator(found).equiv(Operator.from_label("H"))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("head", [TWO, THREE, 'include "qelib1.inc";', 'include "stdgates.inc";'])
def test_files_as_people_save_them(tmp_path, encoding, head):
    text = f'\n// état; include "x";\n{head}\n\nqreg q[1]; /* α */ ry(−0.3)\u00a0q[0];\n'
    found = load(tmp_path, text.replace("\n", "\r\n").encode(encoding))
    assert [(item.name, item.params) for item in found.data] == [("ry", [-0.3])]


def nested(head):
    gates = "".join(f"gate g{k + 1} a {{ g{k} a; g{k} a; }}\n" for k in range(60))
    return f"{head}gate g0 a {{ x a; }}\n{gates}qreg q[1]; g60 q[0];"


def wide_qpy():
    data = bytearray(to_qpy(QuantumCircuit(1), version=13))
    struct.pack_into("!I", data, 25, 2_000_000_000)
    return bytes(data)


BAD_FILES = {
    "wide": (TWO + "qreg q[2000000000];", "100,000 qubits"),
    "wide in parts": (TWO + "qreg a[60000]; qreg // c\n b[60000];", "100,000 qubits"),
    "many bits": (TWO + "qreg q[1]; creg c[2000000000];", "classical bits"),
    "wide 3": (THREE + "qubit[2_000_000_000] q;", "100,000 qubits"),
    "computed width": (THREE + "qubit[50000*50000] q;", "100,000 qubits"),
    "far qubit": (THREE + "x $2000000000;", "100,000 qubits"),
    "wide qpy": (wide_qpy(), "100,000 qubits"),
    "nested": (nested(TWO), "5,000,000 gates"),
    "nested 3": (nested(THREE), "200,000 gates"),
    "broadcast": (TWO + "qreg q[100000];" + "h q;" * 60, "5,000,000 gates"),
    "controls": (THREE + "qubit q; ctrl(2000000000) @ x q;", "ctrl or pow"),
    "brackets": (THREE + f"qubit q; rx({'(' * 2000}1{')' * 2000}) q;", "100 levels"),
    "include": (TWO + 'include "other.inc"; qreg q[1];', "no other file is read"),
    "include 3": (THREE + "include 'other.inc'; qubit q;", "no other file is read"),
    "syntax": (TWO + "qreg q[1];\nh q[0", "line 4"),
    "syntax 3": (THREE + "qubit q;\nh q q;", "line 4"),
    "character 3": (THREE + "qubit q;\nh ? q;", "OpenQASM 3"),
    "unknown gate": (THREE + "qubit q;\nfoo q;", "line 4.*foo"),
    "whole division": (THREE + "qubit q;\nrx(1/2*pi) q;", "line 4.*rounds down"),
    "opaque": (TWO + "opaque foo a; qreg q[1]; foo q;", "foo"),
    "open comment": (THREE + "qubit q; /* x q;", "never closed"),
    "version": ("OPENQASM 4.0;", "2 and 3"),
    "no qubits": (TWO, "no qubits"),
    "empty": ("", "empty"),
    "python": ("import os", "neither OpenQASM nor QPY"),
    "binary": (b"\x80\x04\x00\xff", "not text"),
    "cut qpy": (to_qpy(QuantumCircuit(1, 1))[:-9], "damaged"),
    "two circuits": (to_qpy([QuantumCircuit(1)] * 2), "2 circuits"),
    "new qpy": (b"QISKIT\xff" + bytes(40), "version 255"),
}


@pytest.mark.parametrize("case", BAD_FILES)
def test_bad_files_are_refused(cli, case):
    content, cause = BAD_FILES[case]
    Path("other.inc").write_text("")
    Path("c").write_bytes(content if isinstance(content, bytes) else content.encode())
    assert re.search(cause, cli("estimate", "c", "-o", "Z0").refusal)
