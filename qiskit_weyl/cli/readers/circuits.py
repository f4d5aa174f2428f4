"""Reading a circuit from a file, whose format is told by its content."""

import gzip
import io
import struct

from qiskit import qpy
from qiskit.circuit import QuantumCircuit

from qiskit_weyl._files import MAX_FILE_BYTES, decode, read_bytes
from qiskit_weyl.circuits.walk import MAX_GATES, MAX_QUBITS
from qiskit_weyl.cli.output import shorten
from qiskit_weyl.cli.readers.qasm import parse_qasm
from qiskit_weyl.cli.readers.qasm.limits import MAX_CLBITS, past_limit
from qiskit_weyl.exceptions import WeylError

_QPY, _GZIP = b"QISKIT", b"\x1f\x8b"
# Older versions hold symbolic expressions in the formats of other libraries, which are not safe
# to read from a stranger's file.
_OLDEST_QPY = 13


def read_circuit(path: str) -> tuple[QuantumCircuit, list[str]]:
    """Return a file's circuit, and the names of its parameters in the file's order."""
    data = read_bytes(path)
    text = None if data.startswith((_QPY, _GZIP)) else decode(data, path)
    try:
        circuit, names = _read_qpy(data) if text is None else parse_qasm(text)
    except WeylError as error:
        raise WeylError(f"{path}: {error}") from error
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:
        # The parsers fail on damaged files in many ways, and a panic in Rust is no Exception.
        reason = shorten(str(getattr(error, "message", error)), 200) or type(error).__name__
        raise WeylError(f"{path} is damaged, or holds what Qiskit cannot load: {reason}") from error
    if not circuit.num_qubits:
        raise WeylError(f"{path}: the circuit has no qubits. Check that the file is complete.")
    return circuit, names


def _read_qpy(data: bytes) -> tuple[QuantumCircuit, list[str]]:
    if data.startswith(_GZIP):
        data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MAX_FILE_BYTES + 1)
    if len(data) > MAX_FILE_BYTES:
        raise WeylError(f"it is larger than the limit of {MAX_FILE_BYTES >> 20} MiB.")
    if not data.startswith(_QPY):
        raise WeylError("it is compressed, and is not QPY. Unpack it first.")
    _check_headers(data)
    (circuit,) = qpy.load(io.BytesIO(data))
    return circuit, [parameter.name for parameter in circuit.parameters]


def _check_headers(data: bytes) -> None:
    """Check the sizes that a QPY file declares, which Qiskit would allocate unseen."""
    version, count = struct.unpack_from("!6xB3xQ", data)
    if not _OLDEST_QPY <= version <= qpy.QPY_VERSION:
        raise WeylError(
            f"it is QPY version {version}, and only {_OLDEST_QPY} to {qpy.QPY_VERSION} can be "
            "read. Save it again in one of those, or as OpenQASM."
        )
    if count != 1:
        raise WeylError(f"it holds {count} circuits. Save the one that you mean by itself.")
    offset = struct.unpack_from("!Q", data, 20)[0] if version >= 16 else 20
    qubits, clbits, registers, gates = struct.unpack_from("!5xII8xIQ", data, offset)
    for found, limit, what in (
        (qubits, MAX_QUBITS, "qubits"),
        (clbits, MAX_CLBITS, "classical bits"),
        (registers, MAX_CLBITS, "registers"),
        (gates, MAX_GATES, "gates"),
    ):
        if found > limit:
            raise past_limit(limit, what)
