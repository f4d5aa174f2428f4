"""A learned noise model, moved to the weak edge of its confidence interval."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from qiskit_weyl.noise.channels import AnyChannel, Channel
from qiskit_weyl.noise.model import WeylNoiseModel, model_from_parts, parts_of


def has_error_bars(model: WeylNoiseModel, used: set[tuple[str, tuple[int, ...]]]) -> bool:
    """Return whether the noise of any layer, or of any of the ``used`` gates, is uncertain."""
    parts = parts_of(model)
    channels = [*(layer.channel for layer in parts.layers), *(parts.channel(*g) for g in used)]
    names = ("covariance", "element_stds")
    return any(getattr(channel, name, None) is not None for channel in channels for name in names)


def weakest_noise(model: WeylNoiseModel, sigmas: float) -> WeylNoiseModel:
    """Return the model with every number moved by ``sigmas`` of its error bar, to cost more.

    Fidelities and other entries grow in modulus, and rates fall. None leaves its physical range.
    """
    parts = parts_of(model)

    def convert(key: tuple) -> AnyChannel:
        return _weakened(parts.gates[key], sigmas)

    # Only the channels that a circuit uses are ever converted.
    gates: dict = {key: partial(convert, key) for key in parts.gates}
    layers = []
    for layer in parts.layers:
        local = tuple(
            each._replace(channel=_weakened(each.channel, sigmas)) for each in layer.local
        )
        layers.append(replace(layer, channel=_weakened(layer.channel, sigmas), local=local))
    return model_from_parts(replace(parts, gates=gates, layers=tuple(layers)))


def _weakened(channel: AnyChannel, sigmas: float) -> Any:
    variances = 0.0 if channel.covariance is None else channel.covariance.diagonal()
    shifts = sigmas * np.sqrt(np.maximum(variances, 0))
    if not isinstance(channel, Channel):
        weights = np.maximum(channel.weights - shifts, np.minimum(channel.weights, 0))
        return replace(channel, weights=weights, covariance=None)
    moduli = np.abs(channel.matrix)
    moved = moduli + (0 if channel.element_stds is None else sigmas * channel.element_stds)
    np.fill_diagonal(moved, moduli.diagonal() + shifts)
    matrix = np.copysign(np.minimum(moved, np.maximum(moduli, 1)), channel.matrix)
    matrix[0] = channel.matrix[0]
    return Channel(matrix)
