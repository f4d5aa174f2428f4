"""Getting jobs from the service, by their id or by their run's tag."""

from collections.abc import Container
from functools import partial
from typing import Any

from qiskit_weyl.exceptions import WeylError
from qiskit_weyl.learning.hardware.waiting import FAILED, is_outage, is_refusal, retried


def fetch_job(service: Any, job_id: str) -> Any:
    """Return a job that a receipt names.

    Raises:
        WeylError: If the service does not give it.
    """
    try:
        return retried(lambda: service.job(job_id))
    except Exception as error:
        raise WeylError(
            f"The service did not give the job {job_id}: {error}. The receipt is unchanged. Check "
            "the connection and the account, and load it again. If the job is gone for good, pass "
            "the others to LearningRun.from_jobs."
        ) from error


def tagged_jobs(service: Any, tag: str, known: Container[str]) -> list[Any]:
    """Return the other jobs with a tag that have not failed, if the service can list jobs.

    Raises:
        WeylError: If the service stays out of reach.
    """
    if not callable(getattr(service, "jobs", None)):
        return []
    try:
        listed = retried(partial(service.jobs, job_tags=[tag], limit=None))
        others = [job for job in listed if tag in job.tags and job.job_id() not in known]
        return [job for job in others if retried(job.status) not in FAILED]
    except Exception as error:
        if is_refusal(error) or not is_outage(error):
            return []
        raise WeylError(
            f"The service did not list the jobs with the tag {tag}: {error}. Nothing was "
            "submitted. Check the connection, and try again."
        ) from error
