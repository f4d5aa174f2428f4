"""Damaged programs give a circuit or a ``WeylError``, and nothing else."""

import random
import re

import pytest

from qiskit_weyl import WeylError
from qiskit_weyl.cli.readers.qasm import parse_qasm

HEADS = {
    2: 'OPENQASM 2.0; include "qelib1.inc"; qreg q[3]; creg c[3]; opaque o(t) a;\n',
    3: "OPENQASM 3.0; qubit[3] q; bit[3] c; input float t; const int n = 2;\n",
}
COMMON = """gate g(t, u) a, b { rx(t/2) a; barrier a; cx a, b; } g(0.1, -pi) q[0], q[1];
gate rzz(t) a, b { cx a, b; rz(t) b; cx a, b; } rzz(0.5) q[2], q[1];
u3(sin(1.0), 2*(1 + 3), 1e-3) q; gphase(0.3) q[0]; /* a */ u0(2) q[1];
measure q -> c; reset q[0]; barrier q, q[1];
if (c != 2) x q[1];"""
STATEMENTS = {
    2: [*COMMON.splitlines(), "o(2^3) q; delay(100) q[0]; fsim(1, 2) q[0], q[1];"],
    3: COMMON.splitlines()
    + """gate k(t) a { ry(t) a; gphase(t); } ctrl @ pow(2) @ inv @ k(t) q[0], q[1];
negctrl(2) @ pow(0.5) @ gphase(4) q[0], q[1]; pow(-0.3) @ ms(1, 2, 3) q[0], q[2];
if (c[0] && !c[1] || (c & 3) >> 1 < 2) { rx(t**2 / 3) q; } else c[1] = measure q[0];
int v; v = c; switch (v) { case 0, 1 { x q; } default { } }
for int i in [0:2:4] { rz(i*t) q[0]; for uint j in {0, 1} h q[j]; }
let r = q[0:1] ++ q[{2}]; let d = c[-1:-1:1]; if (uint[2](d) == "01") y r;
box[10ns] { delay[16dt] q; } duration w = 1us; bit b = measure q[n % 2];
angle[4] a = 1.5; bool f = ~c[0]; a += 1; rx(a) q; measure_ff(0) q[0]; cc_prx(1, t, 0) q[1];
#pragma braket noise pauli_channel(0.1, 0.2, 0.3) q[0]
#pragma braket unitary([[0, 1im], [1, 0]]) q[1]""".splitlines(),
}
TOKEN = re.compile(r"[\w.#$]+|[-+*&|<>=!]+|\S|\n")
ODD = [
    "0",
    "-1",
    "1e308",
    "1e999",
    "9" * 25,
    "9" * 5000,
    "0x",
    "$1",
    "[]",
    "{}",
    "²",
    "\0",
    "q[1:0]",
]


def damaged(rng):
    version = rng.choice([2, 3, 3])
    words = TOKEN.findall("\n".join(STATEMENTS[version]))
    head = TOKEN.findall(HEADS[version])
    tokens = head + TOKEN.findall("\n".join(rng.sample(STATEMENTS[version], 2)))
    for _ in range(rng.choice([1, 1, 2, 4])):
        k = rng.randrange(len(head) * (rng.random() < 0.9), len(tokens) + 1) - 1
        others = [rng.choice(words), rng.choice(ODD), rng.choice("qct012")]
        if rng.random() < 0.6:  # A value in place of a value gets past the parser.
            k = rng.choice([j for j, word in enumerate(tokens) if word[0] in "qct0123456789"])
            tokens[k] = rng.choice(others)
        else:
            span = tokens[k : k + rng.randint(1, 6)]
            tokens[k : k + 1] = rng.choice([[], others[:1], span * rng.choice([2, 150])])
    return " ".join(tokens)


@pytest.mark.parametrize("version", HEADS)
def test_the_undamaged_programs_are_read(version):
    assert len(parse_qasm(HEADS[version] + "\n".join(STATEMENTS[version]))[0]) > 15


@pytest.mark.filterwarnings("ignore::qiskit_weyl.WeylWarning")
def test_damaged_programs():
    rng, read = random.Random(0), 0
    for _ in range(1500):
        try:
            parse_qasm(damaged(rng))
            read += 1
        except WeylError as error:
            assert len(str(error)) < 400
    assert 50 < read < 1000
