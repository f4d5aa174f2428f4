"""Submitting after a yes, waiting, and resuming from a receipt."""

import os
import shlex
import sys
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from qiskit_weyl import LearningPlan, WeylError
from qiskit_weyl.cli.cost import Bill
from qiskit_weyl.cli.ibm.run import SNAPSHOT_KEY, CommandRun
from qiskit_weyl.cli.ibm.service import connect
from qiskit_weyl.cli.output import Output, say
from qiskit_weyl.cli.saving import check_receipt, save_model
from qiskit_weyl.learning.dispatch import Dispatch
from qiskit_weyl.learning.hardware.manifest import read_receipt


def start(arguments: Namespace, plan: LearningPlan, snapshot: Any, facts: dict[str, Any]) -> Output:
    """Check a plan's options and show its cost. Unless that is all, submit it after a yes."""
    dispatch, manifest = plan._prepare(None, _run_options(arguments), {SNAPSHOT_KEY: snapshot})
    bill = Bill.of(plan)
    _check_time_limit(arguments, bill)
    if arguments.dry_run:
        return Output(facts, str(bill))
    _confirm(arguments, f"The run on {manifest.backend} takes {bill}.")
    # Another run may have taken the name while the question was open.
    check_receipt(arguments)
    run = CommandRun.new(dispatch, manifest, arguments.receipt)
    with _way_back(arguments, run):
        _send(run, dispatch)
        return _finish(arguments, run, facts)


def resume(arguments: Namespace) -> Output:
    """Take up the run of a receipt, and with ``--resubmit`` send its failed jobs again."""
    if not any(read_receipt(arguments.receipt)[1]) and not arguments.resubmit:
        raise WeylError(
            f"No job of {arguments.receipt} was submitted. Add --resubmit to send them."
        )
    run = CommandRun.load(arguments.receipt, connect(arguments.account))
    facts: dict[str, Any] = {"backend": run.backend_name}
    with _way_back(arguments, run):
        if arguments.resubmit and (missing := run.missing()):
            dispatch = run.rebuild(_run_options(arguments))
            bill = run.bill(dispatch, missing)
            _check_time_limit(arguments, bill)
            _confirm(arguments, f"Sending the failed jobs to {run.backend_name} takes {bill}.")
            _send(run, dispatch, missing)
            facts |= bill.facts
        elif arguments.resubmit:
            say("No job has failed so far, so none is sent again.")
        return _finish(arguments, run, facts)


def _run_options(arguments: Namespace) -> dict[str, Any]:
    given = {"max_execution_time": arguments.max_execution_time, "job_tags": arguments.job_tags}
    return {name: value for name, value in given.items() if value is not None}


def _check_time_limit(arguments: Namespace, bill: Bill) -> None:
    limit, seconds = arguments.max_execution_time, (bill.seconds or 0) / bill.jobs
    if limit is not None and limit < seconds:
        say(
            f"warning: A job takes about {seconds:.1f} QPU seconds, and the service would cancel "
            f"it after {limit}. Raise --max-execution-time, or lower the budget."
        )


def _confirm(arguments: Namespace, cost: str) -> None:
    """Show the cost, and return only after a yes."""
    say(cost)
    if arguments.yes:
        return
    print("Submit? [y/N] ", end="", file=sys.stderr, flush=True)
    try:
        answer = input()
    except (EOFError, OSError, RuntimeError, ValueError):
        print(file=sys.stderr)
        raise WeylError(
            "There was no answer, and nothing was submitted. In a script, add --yes."
        ) from None
    if answer.strip().lower() not in ("y", "yes"):
        raise WeylError("The answer was not yes, and nothing was submitted.")


def _send(run: CommandRun, dispatch: Dispatch, numbers: Sequence[int] | None = None) -> None:
    try:
        run.send(dispatch, numbers)
    except WeylError:
        raise
    except Exception as error:
        raise WeylError(
            f"The service confirmed no job: {getattr(error, 'message', error)}. Check the "
            "connection and the account's QPU time. A job can arrive although its reply is lost, "
            "so look for the tag qiskit-weyl among your workloads before you try again."
        ) from error


def _finish(arguments: Namespace, run: CommandRun, facts: dict[str, Any]) -> Output:
    facts = {**facts, "receipt": arguments.receipt, "job_ids": run.job_ids}
    if arguments.no_wait:
        command = _command(arguments, resubmit=run.num_lost() > 0)
        text = (
            f"The jobs are {', '.join(run.job_ids)}, and the receipt is {arguments.receipt}.\n"
            f"To wait for them and write the model, run:\n    {command}"
        )
        return Output({**facts, "resume": command}, text)
    say(f"Waiting for {run.backend_name}, with the receipt {arguments.receipt}. Ctrl-C is safe.")
    output = save_model(run.model(), arguments.output, {**facts, "failed_jobs": run.num_lost()})
    if lost := run.num_lost():
        say(f"warning: The model lacks the counts of {lost} of the jobs. To send them again, run:")
        print(f"    {_command(arguments, resubmit=True)}", file=sys.stderr, flush=True)
    return output


@contextmanager
def _way_back(arguments: Namespace, run: CommandRun) -> Iterator[None]:
    """Print the job ids and the command that resumes, whatever ends the block early."""
    try:
        yield
    except BaseException:
        if run.job_ids:
            say(f"No job was cancelled. The ids are {', '.join(run.job_ids)}. To resume, run:")
            command = _command(arguments, resubmit=run.num_lost() > 0)
            print(f"    {command}", file=sys.stderr, flush=True)
        raise


def _command(arguments: Namespace, *, resubmit: bool) -> str:
    """Return the command that resumes, from any folder. It never has ``--yes``."""
    receipt, output = map(os.path.abspath, (arguments.receipt, arguments.output))
    words = ["qiskit-weyl", "learn", "--resume", receipt, "--output", output]
    words += ["--account", arguments.account] if arguments.account else []
    words += ["--resubmit"] * resubmit
    if os.name == "nt":
        return " ".join(f'"{word}"' if " " in word else word for word in words)
    return shlex.join(words)
