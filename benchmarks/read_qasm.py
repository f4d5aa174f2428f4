"""The time to read a 580 kB file of OpenQASM 3, in several styles. Each must take under 5 s.

Qubits and angles are random, so that few statements repeat.
"""

import argparse
import random
import sys
import tempfile
import time
from pathlib import Path

from qiskit_weyl.cli.readers.circuits import read_circuit

MAX_SECONDS = 5
HEAD = """OPENQASM 3.0;
include "stdgates.inc";
input float theta;
gate zx(t) a, b { h b; cx a, b; rz(t) b; cx a, b; h b; }
gate rzz(t) a, b { cx a, b; rz(t) b; cx a, b; }
qubit[100] q;
bit[100] c;
"""
STYLES = {
    "flat": "rz({x}) q[{a}];\nsx q[{a}];\ncz q[{a}], q[{b}];\n",
    "one line": "h q[{a}];cx q[{a}],q[{b}];",
    "expressions": "U(-pi/{n}, 2*({x} + 1), sin({x})) q[{a}];\n",
    "inputs": "rx({x}*theta + pi/{n}) q[{a}];\n",
    "comments": "rx({x}) /* a; b */ q[{a}]; // gate {n}\n",
    "controls": "ctrl @ negctrl @ ry({x}) q[{a}], q[{b}], q[{c}];\ninv @ s q[{a}];\n",
    "powers": "pow({x}) @ h q[{a}];\n",
    "definitions": "zx({x}) q[{a}], q[{b}];\nrzz({x}) q[{b}], q[{c}];\n",
    "measurements": "c[{a}] = measure q[{b}];\nreset q[{b}];\n",
    "conditionals": "if (c[{a}]) x q[{b}];\n",
    "boolean conditions": "if (c[{a}] && !c[{b}]) {{ rx({x}) q[{c}]; }} else {{ z q[{a}]; }}\n",
    "loops": "for int i in [0:{n}] {{ rx({x}*i) q[{a}]; }}\n",
    "Braket": "ms({x}, 0.1, 0.2) q[{a}], q[{b}];\n#pragma braket noise bit_flip(0.0{n}) q[{a}]\n",
}


def program(style, size):
    rng, parts, length = random.Random(0), [HEAD], len(HEAD)
    while length < size:
        a, b, c = rng.sample(range(100), 3)
        x, n = f"{rng.uniform(-3, 3):.6f}", rng.randint(1, 9)
        parts.append(style.format(a=a, b=b, c=c, x=x, n=n))
        length += len(parts[-1])
    return "".join(parts)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--smoke", action="store_true", help="read files of 10 kB")
    size, slowest = 10_000 if parser.parse_args().smoke else 580_000, 0
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "circuit.qasm")
        for name, style in STYLES.items():
            path.write_text(program(style, size))
            started = time.process_time()
            circuit, _ = read_circuit(str(path))
            seconds = time.process_time() - started
            slowest = max(slowest, seconds)
            print(f"{name}: {len(circuit):,} instructions in {seconds:.2f} s of CPU", flush=True)
            del circuit
    return slowest >= MAX_SECONDS


if __name__ == "__main__":
    sys.exit(main())
