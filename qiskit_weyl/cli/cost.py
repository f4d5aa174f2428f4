"""The cost of learning, as the command shows it."""

from typing import Any, NamedTuple

from qiskit_weyl import LearningPlan
from qiskit_weyl._summary import counted, megabytes


class Bill(NamedTuple):
    """What some jobs take. The QPU ``seconds`` and the ``size`` in bytes are estimates."""

    circuits: int
    shots: int
    jobs: int
    seconds: float | None
    size: float

    @classmethod
    def of(cls, plan: LearningPlan) -> "Bill":
        """Return the cost of a whole plan."""
        jobs, seconds, size = plan._cost()
        return cls(plan.num_circuits, plan.total_shots, len(jobs), seconds, size)

    @property
    def facts(self) -> dict[str, Any]:
        """The cost as JSON data."""
        counts = {"circuits": self.circuits, "shots": self.shots, "jobs": self.jobs}
        return {**counts, "qpu_seconds": self.seconds, "megabytes": self.size / 1e6 or None}

    def __str__(self) -> str:
        text = f"{self.circuits:,} circuits, {self.shots:,} shots in all"
        if not self.size:
            return text
        time = "unknown" if self.seconds is None else f"about {self.seconds:.1f}"
        return f"{text}; {counted(self.jobs, 'job')}, {megabytes(self.size)}, {time} QPU seconds"
