"""How a budget of shots or of QPU time is divided among sequences."""

from collections.abc import Sequence
from math import ceil, floor
from typing import NamedTuple

from qiskit_weyl._summary import counted, megabytes
from qiskit_weyl.exceptions import WeylError
from qiskit_weyl.learning.dispatch import Dispatch
from qiskit_weyl.learning.hardware.cost import JOB_SECONDS, SequenceShare, payload_bytes
from qiskit_weyl.learning.hardware.jobs import MAX_EXECUTIONS

# With fewer shots of each circuit, a plan runs fewer sequences.
ENOUGH_SHOTS = 20


class PlanCost(NamedTuple):
    """The jobs of a plan, and for hardware their estimated QPU seconds and their bytes."""

    jobs: list[list[SequenceShare]]
    seconds: float | None
    size: float

    def __str__(self) -> str:
        text = counted(len(self.jobs), "job")
        text += f" of {megabytes(self.size)}" * (self.size > 0)
        return text + ("" if self.seconds is None else f", {self.seconds:.1f} QPU seconds")


def plan_cost(dispatch: Dispatch, shots: int) -> PlanCost:
    """Return the cost: 2 s for each job, and the delay and the duration of every shot."""
    workloads = dispatch.workloads()
    jobs, per_shot = dispatch.jobs(workloads, shots), dispatch.seconds_per_shot(workloads)
    seconds = None if per_shot is None else JOB_SECONDS * len(jobs) + shots * per_shot
    return PlanCost(jobs, seconds, payload_bytes(workloads, jobs))


def spend_seconds(dispatch: Dispatch, samples: Sequence[int], budget: float) -> tuple[int, int]:
    """Return the most ``samples`` for which the budget is useful, and the shots of each circuit.

    It is useful if each circuit gets enough shots, and they take longer than the jobs' overhead.

    Raises:
        WeylError: If the device's timing is unknown, or the budget is too small.
    """
    for count in samples:
        for experiment in dispatch.experiments:
            experiment.set_experiment_options(num_samples=count)
        workloads = dispatch.workloads()
        if not (per_shot := dispatch.seconds_per_shot(workloads)):
            raise WeylError(
                f"qpu_seconds needs the timing of {dispatch.backend.name}: durations of RZ, SX and "
                "the other instructions in its target, and a delay between shots, which you can "
                "pass as rep_delay. Use total_shots on a simulator."
            )
        shots, overhead = MAX_EXECUTIONS, JOB_SECONDS * len(dispatch.jobs(workloads, 1))
        fewest = max(ENOUGH_SHOTS, floor(overhead / per_shot) + 1)
        least = overhead + fewest * per_shot
        # More shots can need more jobs, whose overhead leaves less for shots.
        while (most := floor((budget - overhead) / per_shot * (1 - 1e-12))) < shots:
            shots = max(most, 1)
            overhead = JOB_SECONDS * len(dispatch.jobs(workloads, shots))
            if shots == 1:
                break
        if shots >= fewest:
            return count, shots
    raise WeylError(
        f"qpu_seconds={budget:g} is too little to learn this circuit on {dispatch.backend.name}. "
        f"The least that would do is {ceil(10 * least + 1e-6) / 10:g} seconds, and more gives a "
        "smaller error bar."
    )
