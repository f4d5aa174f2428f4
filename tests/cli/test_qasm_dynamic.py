"""Dynamic circuits in OpenQASM, and what is refused by name."""

from pathlib import Path

import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister, qasm3
from qiskit.circuit.classical import expr

from qiskit_weyl import WeylError
from qiskit_weyl.cli.readers.qasm import parse_qasm

ANGLES = 0.9, 1.4, 2.1
START = "qreg q[4]; creg c[3];" + "".join(
    f"ry({angle}) q[{k}]; measure q[{k}] -> c[{k}];" for k, angle in enumerate(ANGLES)
)


def value(cli, text):
    Path("c").write_text(text)
    return cli("estimate", "c", "-o", "Z3", "--json").value


def flipped_if(test):
    """Return Z on a qubit that is flipped if the three measured bits pass a test."""
    ones = np.sin(np.array(ANGLES) / 2) ** 2
    chances = [np.where([c & 1, c & 2, c & 4], ones, 1 - ones).prod() for c in range(8)]
    return sum(chance * (-1 if test(c) else 1) for c, chance in enumerate(chances))


@pytest.mark.parametrize(
    ("version", "text", "test"),
    [
        (2, "if (c != 0) x q[3];", lambda c: c != 0),
        (2, "if(c[1]==1) x q[3];", lambda c: c & 2),
        (3, "if (c != 9) x q[3];", lambda c: True),
        (3, "if (c[0]) { if (c[1:2] == 1) x q[3]; if (c == 7) x q[3]; }", lambda c: c in (3, 7)),
        (3, "let d = {c[2], c[0]}; if (d == 2) x q[3];", lambda c: c & 5 == 1),
        (3, "if (c) x q[3];", lambda c: c),
        (3, "if (c[0] && !c[1] || c[2] == 0) x q[3];", lambda c: c & 3 == 1 or c < 4),
        (3, "if (c[0] ^ c[2]) {} else { x q[3]; }", lambda c: c & 5 in (0, 5)),
        (3, "if (c < 2) z q[3]; else if (5 >= c) x q[3];", lambda c: 2 <= c <= 5),
        (3, 'if (c[1:2] == "10") x q[3];', lambda c: c >> 1 == 2),
        (3, "if ((c & 6) >> 1 == 1) x q[3];", lambda c: c >> 1 == 1),
        (3, "if (c[0] + c[1] + c[2] >= 2) x q[3];", lambda c: c.bit_count() >= 2),
        (3, "bool f = c[0]; c[1] = measure q[0]; if (f) x q[3];", lambda c: c & 1),
        (3, "switch (int(c)) { case 1, 6, 9 {} default { x q[3]; } }", lambda c: c not in (1, 6)),
        (3, "for int k in [0:2] if (c[k]) x q[3];", lambda c: c.bit_count() % 2),
    ],
)
def test_conditions(cli, version, text, test):
    assert value(cli, f"OPENQASM {version}.0; {START} {text}") == pytest.approx(flipped_if(test))


def test_qiskits_control_flow_comes_back(cli):
    bits = ClassicalRegister(3, "c")
    circuit = QuantumCircuit(QuantumRegister(4, "q"), bits)
    for k, angle in enumerate(ANGLES):
        circuit.ry(angle, k)
        circuit.measure(k, k)
    with circuit.if_test(expr.logic_and(bits[0], expr.greater(bits, 2))):
        circuit.x(3)
    with circuit.switch(bits) as case:
        with case(0, 3):
            circuit.x(3)
        with case(case.DEFAULT):
            circuit.z(3)
    with circuit.for_loop(range(1, 6, 2)) as k:
        circuit.rx(0.1 * k, 3)
    text = qasm3.dumps(circuit)
    assert {"if_else", "switch_case", "for_loop"} <= set(parse_qasm(text)[0].count_ops())
    assert value(cli, text) == pytest.approx(np.cos(0.9) * flipped_if(lambda c: c in (0, 5, 7)))


def test_brakets_feed_forward(cli):
    text = "OPENQASM 3; ry(0.9) $0; measure_ff(7) $0; cc_prx(pi, 0, 7) $3;"
    assert value(cli, text) == pytest.approx(np.cos(0.9))


def doubling(first, step, last):
    return first + "".join(step.format(k=k, next=k + 1) for k in range(60)) + last


REFUSED = {
    "while (c[0]) x q;": "'while'",
    "for int k in [0:1] { break; }": "'break'",
    "def f() {}": "'def'",
    "c[0] = c[1] ^ c[2];": "set only by measure",
    "int n = c; c[0] = measure q[0]; if (n == 1) x q;": "measured again",
    "int n = 0; if (c[0]) n = 1; rx(n) q;": "depends on a branch",
    "if (int[3](c) < 2) x q;": "negative",
    "#pragma other": "pragma 'other'",
    "#pragma braket noise pauli_channel(0.5, 0.5, 0.5) q[0]": "trace",
    "#pragma braket unitary([[1, 1], [0, 1]]) q[0]": "trace",
    "@twirl\nbox { x q; }": "annotation",
    "gate g a { k a; } gate k a { g a; } g q;": "itself",
    "rx(1e999) q;": "finite",
    "rx(9**9**9) q;": "too large",
    "pow(1e300) @ pow(1e300) @ rx(1) q;": "finite",
    doubling(
        "input float t; gate g0(t) a { rx(t) a; }",
        "gate g{next}(t) a {{ pow(2) @ g{k}(t) a; }}",
        "g60(t) q[0];",
    ): "limit",
    "cx q, q[1];": "same qubit twice",
    "for int a in [0:99999] for int b in [0:99999] { let r = q[a - a + b - b]; }": "limit",
    doubling("let r0 = q;", "let r{next} = r{k} ++ r{k};", ""): "limit",
    doubling("input float t0;", "float t{next} = sin(t{k}) + cos(t{k});", ""): "2,000 numbers",
    "input float t; rx(t" + " + 1" * 401 + ") q[0];": "400 terms",
    doubling("bool b0 = c[0];", "bool b{next} = b{k} ^ b{k};", ""): "400 terms",
}


@pytest.mark.parametrize("text", REFUSED, ids=lambda text: text[:30])
def test_refusals_name_their_cause(text, monkeypatch):
    monkeypatch.setattr("qiskit_weyl.cli.readers.qasm.limits.MAX_EXPANSION", 20_000)
    with pytest.raises(WeylError, match=REFUSED[text]):
        parse_qasm(f"OPENQASM 3.0; {START}\n{text}")
