"""The components of a composite experiment, as its metadata and its results describe them."""

from collections.abc import Iterator
from typing import Any

from qiskit.result import marginal_distribution

# The index of a component in each composite that holds it, from the outside in.
ComponentPath = tuple[int, ...]


def leaves(metadata: dict[str, Any]) -> Iterator[tuple[ComponentPath, dict[str, Any]]]:
    """Yield the path and the metadata of each experiment that is not itself composite."""
    if "component_metadata" not in metadata:
        yield (), metadata
    for index, component in enumerate(metadata.get("component_metadata", ())):
        for path, leaf in leaves(component):
            yield (index, *path), leaf


def with_placeholders(metadata: dict[str, Any], results: list[Any]) -> list[Any]:
    """Add an entry without counts for each component that has no result.

    The framework's analysis hands out the results by rank, and not by index. Without these, every
    component after a lost one would be fitted to the counts of the next.
    """
    if not results or "component_metadata" not in metadata:
        return results
    entries = list(results)
    for path, _ in leaves(metadata):
        if not any(_descend(entry.get("metadata", {}), path) for entry in results):
            nested: dict[str, Any] = {}
            for index in reversed(path):
                nested = {"composite_index": [index], "composite_metadata": [nested]}
            entries.append({"metadata": nested})
    return entries


def component_results(results: list[Any], path: ComponentPath) -> list[dict[str, Any]]:
    """Return the counts and the metadata of one component's circuits."""
    own = []
    for entry in results:
        if "counts" in entry and (found := _descend(entry.get("metadata", {}), path)):
            metadata, bits = found
            counts = marginal_distribution(entry["counts"], bits) if bits else entry["counts"]
            own.append({"metadata": metadata, "counts": counts})
    return own


def _descend(metadata: Any, path: ComponentPath) -> tuple[Any, list[int] | None] | None:
    """Return a component's metadata in a circuit and its bits, or None if it has no part in it."""
    bits: list[int] | None = None
    for index in path:
        if index not in metadata.get("composite_index", ()):
            return None
        place = metadata["composite_index"].index(index)
        if "composite_clbits" in metadata:
            bits = [bits[k] if bits else k for k in metadata["composite_clbits"][place]]
        metadata = metadata["composite_metadata"][place]
    return metadata, bits
