"""The noise model: all that passes from learning to simulation."""

from collections.abc import Sequence
from typing import Any

from qiskit_weyl.exceptions import WeylError
from qiskit_weyl.noise.channels import AnyChannel
from qiskit_weyl.noise.parts import NoiseParts, describe, merge_parts


class WeylNoiseModel:
    """The noise of a device. A model cannot be changed, and ``WeylNoiseModel()`` is noiseless."""

    __slots__ = ("__weakref__", "_parts")

    def __init__(self) -> None:
        self._parts = NoiseParts()

    def channel(self, name: str, qubits: Sequence[int]) -> AnyChannel:
        """Return the noise that follows a gate."""
        channel = self._parts.channel(name, tuple(qubits))
        if channel is None:
            raise WeylError(f"The model has no noise for {describe(name, qubits)}.")
        return channel

    def merge(self, *others: "WeylNoiseModel") -> "WeylNoiseModel":
        """Return a model with the noise of all. Where they overlap, the later one wins."""
        return model_from_parts(merge_parts([model._parts for model in (self, *others)]))


def model_from_parts(parts: NoiseParts) -> WeylNoiseModel:
    """Return the model that holds ``parts``."""
    model = WeylNoiseModel()
    model._parts = parts
    return model


def parts_of(model: WeylNoiseModel) -> NoiseParts:
    """Return what ``model`` holds."""
    return model._parts


def as_weyl_model(noise_model: Any) -> WeylNoiseModel:
    """Return None, a :class:`WeylNoiseModel` or an Aer noise model as a :class:`WeylNoiseModel`."""
    if noise_model is None:
        return WeylNoiseModel()
    if isinstance(noise_model, WeylNoiseModel):
        return noise_model
    from qiskit_weyl.noise.aer_import import parts_from_aer

    return model_from_parts(parts_from_aer(noise_model))
