"""The gates that are known by name, unless a file defines them.

A gate that is one of Qiskit's becomes that gate, since noise models go by Qiskit's names. The
others keep their tool's name, and are defined here in Qiskit's gates with their exact phase.
"""

import re
from typing import Any

from qiskit.circuit import Gate
from qiskit.circuit.library import C3XGate, C4XGate, get_standard_gate_name_mapping

STANDARD = get_standard_gate_name_mapping()


def _renamed(pairs: str) -> dict[str, Any]:
    return {name: STANDARD[same] for name, same in (pair.split("=") for pair in pairs.split())}


_COMMON = {
    **{name: gate for name, gate in STANDARD.items() if isinstance(gate, Gate) or name == "delay"},
    **_renamed("U=u CX=cx phase=p cphase=cp gphase=global_phase c3sqrtx=c3sx rc3x=rcccx"),
    "c3x": C3XGate(),
    "c4x": C4XGate(),
}
_HQSLIB = _renamed("Rz=rz U1q=r RZZ=rzz")
_BRAKET = _renamed(
    "i=id si=sdg ti=tdg v=sx vi=sxdg cnot=cx ccnot=ccx cv=csx phaseshift=p cphaseshift=cp "
    "xx=rxx yy=ryy zz=rzz prx=r"
)
# Braket writes only version 3, and pytket and BQSKit only version 2. Their names are kept apart,
# since they give v, cv and xx different meanings.
NAMED = {2: _COMMON | _HQSLIB | _renamed("identity1=id"), 3: _COMMON | _BRAKET}

_BOTH = "gate u0(steps) a { id a; }"
DEFINED = {
    2: _BOTH
    + """
gate ZZ a, b { rzz(pi/2) a, b; }
gate Rxxyyzz(x, y, z) a, b { rxx(x) a, b; ryy(y) a, b; rzz(z) a, b; }
gate b a, b { rxx(-pi/2) a, b; ryy(-pi/4) a, b; }
gate st a { p(pi/8) a; }
gate ct a, b { cp(pi/4) a, b; }
gate cu2(x, y) a, b { cu3(pi/2, x, y) a, b; }
gate ccp(x) a, b, c { cp(x/2) b, c; cx a, b; cp(-x/2) b, c; cx a, b; cp(x/2) a, c; }
gate iccx a, b, c { ccx a, b, c; cs a, b; }
gate sqisw a, b { xx_plus_yy(-pi/2, 0) a, b; }
gate fsim(x, y) a, b { xx_plus_yy(2*x, 0) a, b; cp(-y) a, b; }
gate syc a, b { xx_plus_yy(pi, 0) a, b; cp(-pi/6) a, b; }
gate pxz(x, z, axis) a { r(pi*x, pi*axis) a; p(pi*z) a; gphase(pi*x/2); }
gate diag(x, y, z) a, b { p(x) b; p(y) a; cp(z - x - y) a, b; }
gate mpry(x, y) a, b { ry(x) b; cry(y - x) a, b; }
gate mprz(x, y) a, b { rz(x) b; crz(y - x) a, b; }
""",
    3: _BOTH
    + """
gate xy(x) a, b { xx_plus_yy(-x, 0) a, b; }
gate pswap(x) a, b { swap a, b; rzz(x) a, b; gphase(x/2); }
gate cphaseshift00(x) a, b { cp(x) a, b; p(-x) a; p(-x) b; gphase(x); }
gate cphaseshift01(x) a, b { cp(-x) a, b; p(x) b; }
gate cphaseshift10(x) a, b { cp(-x) a, b; p(x) a; }
gate gpi(x) a { r(pi, x) a; gphase(pi/2); }
gate gpi2(x) a { r(pi/2, x) a; }
gate ms(x, y, z) a, b { rz(-x) a; rz(-y) b; rxx(z) a, b; rz(x) a; rz(y) b; }
""",
}


def opaque_meaning(name: str) -> str:
    """Return the name of the known gate that an opaque one may stand for, or an empty one.

    BQSKit declares nothing as opaque, so an opaque ``b`` or ``diag`` is somebody else's gate.
    """
    if re.fullmatch(r"delay_[0-9]+", name):  # Qiskit numbers the delays of different lengths.
        return "delay"
    return name if name in NAMED[2] or name in ("u0", "ZZ", "Rxxyyzz") else ""
