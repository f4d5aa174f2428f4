"""The commands and their options. This module imports only the standard library."""

import math
import re
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

from qiskit_weyl import __version__
from qiskit_weyl.cli.learn_rules import find_conflict, receipt_path
from qiskit_weyl.cli.output import say, shorten


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        say(f"error: {message}. See '{self.prog} --help'.")
        self.exit(2)


def parse_arguments(argv: Sequence[str]) -> Namespace:
    """Return the options, or exit with help or with a one-line error."""
    parser = _Parser(
        prog="qiskit-weyl",
        description="Learn a quantum device's noise, and predict what the device will output.",
        epilog='Example: qiskit-weyl estimate ghz.qasm -o "Z0 Z1" --noise FakeManila',
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary, add_options in (
        ("demo", "learn a simulated device, then predict it on 6 and on 100 qubits", _seed),
        ("learn", "learn the noise that a circuit meets on a real or simulated device", _learn),
        ("estimate", "estimate the expectation values of a noisy circuit", _estimate),
        ("negativity", "report what a noisy circuit costs to sample", _negativity),
        ("compile", "compile all kernels now, as for an image or a cluster", lambda _: None),
    ):
        description = f"{summary[0].upper()}{summary[1:]}."
        # An abbreviation that works today could clash with an option of a later release.
        command = commands.add_parser(
            name, help=summary, description=description, allow_abbrev=False
        )
        add_options(command)
        command.add_argument("--json", action="store_true", help="print the result as JSON")
    arguments = parser.parse_args(_attach_negatives(argv))
    if arguments.command == "learn":
        if conflict := find_conflict(arguments):
            commands.choices["learn"].error(conflict)
        arguments.receipt = receipt_path(arguments)
    return arguments


def _attach_negatives(argv: Sequence[str]) -> list[str]:
    """Keep values such as ``-Z0`` and ``-0.3,0.1`` from being taken for options."""
    words: list[str] = []
    for word in argv:
        if words and words[-1] in ("-o", "--observable", "--values") and re.match("-[^-]", word):
            words[-1] += f"={word}"
        else:
            words.append(word)
    return words


def _circuit_and_device(parser: ArgumentParser, *, learning: bool = False) -> None:
    parser.add_argument(
        "circuit", nargs="?" if learning else None, help="an OpenQASM 2, OpenQASM 3 or QPY file"
    )
    parser.add_argument(
        "--noise",
        metavar="FILE|NAME",
        help="a noise-model file, or a fake backend's name such as FakeManila",
    )
    parser.add_argument(
        "--backend",
        metavar="NAME",
        help="a real device such as ibm_fez, or " * learning
        + "the fake backend to transpile for; without --noise, its calibrated noise is used",
    )


def _problem(parser: ArgumentParser) -> None:
    _circuit_and_device(parser)
    parser.add_argument(
        "-o",
        "--observable",
        action="append",
        required=True,
        metavar="TEXT|FILE",
        help='a sum of Pauli terms, such as "0.5 Z0 Z1 - X3" or "IZZ" (qubit 0 is rightmost)',
    )
    parser.add_argument(
        "--values",
        metavar="TEXT|FILE",
        help='the circuit\'s parameters, such as "0.1, pi/2" or "theta=0.1, phi=pi/2"',
    )
    parser.add_argument(
        "--qubits",
        choices=("virtual", "physical"),
        help="for a QPY circuit with a layout: the qubits that the observable refers to",
    )


def _seed(parser: ArgumentParser) -> None:
    parser.add_argument("--seed", type=_number(int, 0), metavar="N", help="fixes the result")


def _learn(parser: ArgumentParser) -> None:
    _circuit_and_device(parser, learning=True)
    goal = parser.add_mutually_exclusive_group(required=True)
    goal.add_argument("-o", "--output", metavar="FILE", help="where to save the model")
    goal.add_argument("--dry-run", action="store_true", help="only show the cost")
    budget = parser.add_mutually_exclusive_group()
    budget.add_argument(
        "--shots",
        type=_number(int, 1),
        metavar="N",
        help="the most shots to spend in all (default: 1e6)",
    )
    budget.add_argument(
        "--qpu-seconds",
        type=_number(float, 0),
        metavar="X",
        help="the most QPU time to spend, by the estimate; a fake backend rehearses it",
    )
    parser.add_argument(
        "--rep-delay",
        type=_number(float, 0),
        metavar="X",
        help="the seconds between two shots (default: the device's)",
    )
    parser.add_argument(
        "--locality",
        choices=("gates", "coupling"),
        default="gates",
        help="'coupling' also learns crosstalk between neighbours (default: gates)",
    )
    parser.add_argument(
        "--twirled",
        action="store_true",
        help="learn only the Pauli errors, for circuits that will run with twirls",
    )
    _seed(parser)
    _hardware(parser)


def _hardware(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("on a real device").add_argument
    add("--yes", action="store_true", help="submit without asking")
    add("--no-wait", action="store_true", help="return once the jobs are submitted")
    add("--receipt", metavar="FILE", help="a new file for the job ids (default: beside the output)")
    add("--resume", metavar="RECEIPT", help="wait for an earlier run, and save its model")
    add("--resubmit", action="store_true", help="with --resume: send the failed jobs again")
    add("--account", metavar="NAME", help="the saved IBM account, if not the default one")
    add("--job-tags", nargs="+", action="extend", metavar="TAG", help="more tags for the jobs")
    add(
        "--max-execution-time",
        type=_number(int, 1),
        metavar="N",
        help="the QPU seconds after which the service cancels a job",
    )


def _estimate(parser: ArgumentParser) -> None:
    _problem(parser)
    parser.add_argument(
        "--method",
        choices=("auto", "exact", "propagate", "network", "sample"),
        default="auto",
        help="the engine (default: auto)",
    )
    parser.add_argument("--readout", action="store_true", help="include readout error")
    parser.add_argument(
        "--twirl", action="store_true", help="average over Pauli twirls of the two-qubit gates"
    )
    parser.add_argument(
        "--no-model-error",
        action="store_true",
        help="leave the uncertainty of a learned model out of the error bar",
    )
    for name, kind, least, summary in (
        ("--precision", float, 0, "the standard error to reach; 0 is exact (default: 0.01)"),
        ("--samples", int, 1, "draw this many paths, whatever the precision"),
        ("--cutoff", float, 0, "propagate with this threshold, whatever the precision"),
        ("--max-bond", int, 1, "use a tensor network of this bond, whatever the precision"),
        ("--threads", int, 1, "the number of threads (default: one for each core)"),
        ("--max-seconds", float, 0, "the time allowed for one value (default: 60)"),
        ("--max-memory-mb", float, 0, "the working memory allowed (default: 4096)"),
    ):
        metavar = "N" if kind is int else "X"
        parser.add_argument(name, type=_number(kind, least), metavar=metavar, help=summary)
    _seed(parser)


def _negativity(parser: ArgumentParser) -> None:
    _problem(parser)
    for name, default, summary in (
        ("--epsilon", 0.01, "the error to count samples for"),
        ("--delta", 0.05, "the probability of a larger error"),
    ):
        summary += " (default: %(default)s)"
        parser.add_argument(
            name, type=_number(float, 0), default=default, metavar="X", help=summary
        )


def _number(kind: type, least: int) -> Callable[[str], Any]:
    """Return a converter that also takes whole numbers written as 1e6."""

    def convert(text: str) -> Any:
        try:
            number = float(text)
        except ValueError:
            number = math.nan
        if not least <= number < math.inf or (kind is int and not number.is_integer()):
            wanted = "a whole number" if kind is int else "a number"
            raise ArgumentTypeError(f"{shorten(text)!r} is not {wanted} of at least {least}")
        return kind(text if text.isdecimal() else number)

    return convert
