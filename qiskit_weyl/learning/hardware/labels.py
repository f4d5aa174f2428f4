"""What a job says about itself, in the metadata of its circuits, which return with its result."""

import copy
import json
import zlib
from base64 import b64decode, b64encode
from collections.abc import Iterable, Iterator
from typing import Any

from qiskit.circuit import QuantumCircuit
from qiskit.primitives import DataBin, PrimitiveResult, SamplerPubResult

from qiskit_weyl._files import MAX_FILE_BYTES, parse_json
from qiskit_weyl.exceptions import WeylError
from qiskit_weyl.learning.hardware.writer import Sweep

# The job's first circuit has the first key, and a template the second, for all of its sequences.
_LABEL, _ROWS = "weyl_job", "weyl_rows"
_EXPERIMENT = "weyl_experiment"


def pack(value: Any) -> str:
    """Return JSON data as compressed text, which every service passes on unchanged."""
    text = json.dumps(value, separators=(",", ":"), default=_listed)
    return b64encode(zlib.compress(text.encode())).decode()


def _listed(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else list(value)


def unpack(text: Any) -> Any:
    """Invert :func:`pack`."""
    return next(unpack_all([text]))


def unpack_all(texts: Iterable[Any]) -> Iterator[Any]:
    """Invert :func:`pack` for several texts, which share one limit on their size."""
    room = MAX_FILE_BYTES
    for text in texts:
        try:
            stream = zlib.decompressobj()
            data = stream.decompress(b64decode(text, validate=True), room + 1)
            if (room := room - len(data)) < 0 or not stream.eof:
                raise ValueError("it is cut short, or too large")
            value = parse_json(data.decode())
        except (TypeError, ValueError, zlib.error) as error:
            cause = str(error).rstrip(".")
            raise WeylError(f"The description of the run is damaged: {cause}.") from error
        yield value


def marked(item: QuantumCircuit | Sweep, experiment: int) -> Any:
    """Return a circuit or a template as a pub that names the experiment which it belongs to."""
    if isinstance(item, Sweep):
        item.circuit.metadata = {_ROWS: pack(item.rows), _EXPERIMENT: experiment}
        return item.circuit, item.angles
    item.metadata = {**item.metadata, _EXPERIMENT: experiment}
    return item


def add_label(pubs: list[Any], label: dict[str, Any]) -> list[Any]:
    """Give the first of a job's pubs the label, and return them."""
    circuit = pubs[0][0] if isinstance(pubs[0], tuple) else pubs[0]
    circuit.metadata = {**circuit.metadata, _LABEL: pack(label)}
    return pubs


def read_label(result: Any) -> Any:
    """Return the label in a job's result, or None if it has none."""
    parts = result if isinstance(result, PrimitiveResult) else getattr(result, "results", ())
    texts = (circuit_metadata(part).get(_LABEL) for part in parts)
    return next((unpack(text) for text in texts if text is not None), None)


class ExperimentShare:
    """A job as one experiment sees it: with its own circuits only, one for each sequence."""

    def __init__(self, job: Any, experiment: int = 0) -> None:
        self._job, self._experiment = job, experiment

    def __getattr__(self, name: str) -> Any:
        return getattr(self.__dict__.get("_job"), name)

    def result(self, timeout: float | None = None) -> Any:
        """Wait for the job, and return this share of its result."""
        result = self._job.result(timeout)
        if isinstance(result, PrimitiveResult):
            rows = [row for pub in result if self._owns(pub) for row in _rows(pub)]
            return PrimitiveResult(rows, result.metadata)
        share = copy.copy(result)
        share.results = [copy.copy(part) for part in result.results if self._owns(part)]
        for part in share.results:
            if isinstance(part.header, dict):
                part.header = {**part.header, "metadata": _plain(circuit_metadata(part))}
        return share

    def _owns(self, part: Any) -> bool:
        return bool(circuit_metadata(part).get(_EXPERIMENT, 0) == self._experiment)


def circuit_metadata(part: Any) -> dict[str, Any]:
    """Return the metadata of the circuit that a part of a result comes from."""
    if hasattr(part, "header"):
        header = part.header
        found = header.get("metadata") if isinstance(header, dict) else vars(header).get("metadata")
        return found or {}
    return part.metadata.get("circuit_metadata") or {}


def _plain(metadata: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in metadata.items() if key not in (_LABEL, _EXPERIMENT)}


def _rows(pub: SamplerPubResult) -> list[SamplerPubResult]:
    """Return a pub's result as one result for each of its sequences."""
    if _ROWS not in (metadata := circuit_metadata(pub)):
        return [SamplerPubResult(pub.data, {**pub.metadata, "circuit_metadata": _plain(metadata)})]
    return [
        SamplerPubResult(
            DataBin(**{name: bits[k] for name, bits in pub.data.items()}), {"circuit_metadata": row}
        )
        for k, row in enumerate(unpack(metadata[_ROWS]))
    ]
