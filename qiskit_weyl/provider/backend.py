"""The simulated device, and the provider that hands it out."""

from typing import Any

from qiskit.providers import BackendV2, Options
from qiskit.transpiler import Target

from qiskit_weyl.noise.model import WeylNoiseModel, as_weyl_model


class WeylSamplerBackend(BackendV2):
    """A noisy simulated device.

    Args:
        noise_model: A :class:`WeylNoiseModel` or an Aer ``NoiseModel``; by default, no noise.
    """

    def __init__(self, noise_model: Any = None) -> None:
        super().__init__(name="weyl_sampler")
        self._noise_model = as_weyl_model(noise_model)
        self._device_target: Target | None = None

    @classmethod
    def from_backend(cls, device: BackendV2, noise_model: Any = None) -> "WeylSamplerBackend":
        """Simulate a device, with its target and, by default, its calibrated noise."""
        backend = cls(WeylNoiseModel.from_backend(device) if noise_model is None else noise_model)
        backend._device_target = device.target
        return backend

    @property
    def noise_model(self) -> WeylNoiseModel:
        """The noise that is simulated."""
        return self._noise_model

    @property
    def target(self) -> Target:
        """The instructions that the transpiler may use."""
        return self._device_target or Target(num_qubits=None)

    @property
    def max_circuits(self) -> None:
        """There is no limit on the circuits in a job."""
        return None

    @classmethod
    def _default_options(cls) -> Options:
        return Options(shots=1024, seed_simulator=None, memory=False)

    def run(self, run_input: Any, **options: Any) -> Any:
        """Run circuits."""
        raise NotImplementedError
