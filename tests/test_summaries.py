"""What models, plans and reports show when printed, and in a notebook."""

import pickle
import re
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit.library import PauliEvolutionGate, XGate
from qiskit.quantum_info import Operator, Pauli
from qiskit_aer.noise import (
    NoiseModel,
    amplitude_damping_error,
    coherent_unitary_error,
    pauli_error,
)

from qiskit_weyl import ErrorBudget, WeylNoiseModel, error_budget, negativity
from qiskit_weyl._summary import Listing, Summary, duration
from qiskit_weyl.learning.dispatch import Dispatch
from qiskit_weyl.noise.channels import Channel
from qiskit_weyl.noise.model import model_from_parts
from qiskit_weyl.noise.parts import NoiseParts
from qiskit_weyl.qudit import QuditCircuit, SimulatedDevice, learn_channel
from qiskit_weyl.validation.report import ValidationReport
from tests.hardware.plans import small_plan, small_server

TAGS = {"div", "p", "strong", "table", "thead", "tbody", "tr", "th", "td", "span"}


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.texts = set(), []
        self.feed(source)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        self.texts.append(data)


def assert_plain(text, source, name):
    page = Page(source)
    assert page.tags <= TAGS
    assert text.replace("\n", "").isprintable() and source.replace("\n", "").isprintable()
    assert all(len(each) == 1 for each in page.texts if "$" in each or "\\" in each)
    assert name in "".join(page.texts) and name in text


def row(text, first):
    (line,) = (line for line in text.splitlines() if line.startswith(f"  {first}  "))
    return re.split(" {2,}", line.strip())[1:]


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.text("<>&$\\\"'/bx(\x1b\x9b\r\n\u202e", min_size=1, max_size=12))
def test_any_text_stays_plain(name):
    summary = Summary(name, {name: name}, [Listing(name, [name], [[name]])], name)
    assert_plain(summary.text(), summary.html(), name if name.isprintable() else "\\")


def test_labels_and_provenance_stay_plain():
    label = "<b>$x$&amp;\x1b[2J"
    gates = {(label, (0,)): Channel(np.diag([1, 1.1, 1.1, 0.9]))}
    model = model_from_parts(NoiseParts(gates=gates, provenance={"backend": label}))
    circuit = QuantumCircuit(1)
    circuit.append(XGate(label=label), [0])
    for each in (model, error_budget(circuit, "Z", model), negativity(circuit, "Z", model)):
        assert_plain(str(each), each._repr_html_(), r"<b>$x$&amp;\x1b[2J")
        assert "\x1b" not in repr(each)


def test_a_model_gives_the_median_and_the_worst_of_each_gate():
    noise = NoiseModel()
    for qubit, p in enumerate([0.01, 0.2, 0.03]):
        noise.add_quantum_error(pauli_error([("X", p), ("I", 1 - p)]), "sx", [qubit])
    for pair in [(0, 1), (1, 0)]:
        noise.add_quantum_error(pauli_error([("XZ", 0.05), ("II", 0.95)]), "cz", pair)
    noise.add_all_qubit_quantum_error(amplitude_damping_error(0.1), "x")
    noise.add_readout_error([[0.98, 0.02], [0.06, 0.94]], [2])
    text = str(WeylNoiseModel.from_aer(noise))
    assert row(text, "sx") == ["3", "0.03", "0.2", "1"]
    assert row(text, "cz") == ["1", "0.05", "0.05", "0, 1"]
    assert row(text, "readout") == ["1", "0.04", "0.04", "2"]
    assert row(text, "x")[-1] == "all"
    assert row(text, "Coherent errors") == row(text, "Error bars") == ["none"]
    assert str(WeylNoiseModel()) == "WeylNoiseModel: noiseless"


@pytest.mark.parametrize(("axis", "angle"), [("Y", 0.3), ("XZ", -0.04), ("ZIY", 1.2)])
def test_a_rotation_is_found(axis, angle):
    noise, gate = NoiseModel(), PauliEvolutionGate(Pauli(axis), angle / 2)
    noise.add_all_qubit_quantum_error(coherent_unitary_error(Operator(gate.definition)), "g")
    model = WeylNoiseModel.from_aer(noise)
    assert f"{angle} rad about {axis} on g" in str(model)
    text = str(model.channel("g"))
    assert row(text, "Largest rotation") == [f"{angle} rad about {axis}"]
    assert row(text, axis) == row(text, "Process infidelity") == [f"{np.sin(angle / 2) ** 2:.3g}"]


def test_a_validation_lists_the_worst_first_and_says_that_it_is_cut():
    measured = np.zeros(156)
    measured[77] = 0.5
    observables = tuple((0, (qubit,)) for qubit in range(156))
    report = ValidationReport(observables, np.zeros(156), measured, np.full(156, 0.01), 0.01)
    text = str(report)
    assert "does not hold" in text.splitlines()[0] and len(text.splitlines()) < 25
    assert re.search(r"z-score\n  0 +Z77 +\+0.0000 +\+0.5000 +-50.0\n", text)
    assert "first 10 of 156" in text and "first 10 of 156" in report._repr_html_()


def test_a_budget_adds_up_a_gate_over_its_layers():
    rows = [
        ("cz in layer 0a", (0, 1), -0.25, ()),
        ("layer", (0, 1, 2), 0.2, (("cx", (1, 2)),)),
        ("cz in layer 0b", (2, 3), 0.125, ()),
    ]
    table = pd.DataFrame(rows, columns=["source", "qubits", "effect", "gates"])
    text = str(ErrorBudget(table))
    assert row(text, "cz(0, 1) in layer 0a") == ["-0.25"]
    assert row(text, "layer of cx(1, 2)") == ["+0.2"]
    assert row(text, "cz") == ["2", "-0.125"]
    assert "0 sources" in str(ErrorBudget(table[:0]))


def test_a_plan_is_costed_once_and_again_after_a_change(monkeypatch):
    plan, calls, workloads = small_plan(small_server()), [], Dispatch.workloads
    monkeypatch.setattr(Dispatch, "workloads", lambda self: calls.append(1) or workloads(self))
    plan.experiments[0].set_experiment_options(num_samples=8)
    str(plan), repr(plan), plan._repr_html_(), plan.num_jobs
    seconds = plan.qpu_seconds
    assert len(calls) == 1
    circuits = sum(len(each.circuits()) for each in plan.experiments)
    assert row(str(plan), "Shots in all") == [f"{circuits * plan.shots:,}"]
    assert plan.num_jobs == len(plan.submit().job_ids) == 3
    plan.experiments[1].set_run_options(rep_delay=5e-4)
    assert plan.qpu_seconds > seconds
    assert b"PlanCost" not in pickle.dumps(plan.__getstate__() | {"experiments": None})


def test_printing_a_run_asks_the_service_nothing():
    server = small_server()
    server.status = "Queued"
    run = small_plan(server).submit()
    run.status()
    server.requests.clear()
    assert row(str(run), run.job_ids[1]) == ["QUEUED"]
    assert run.job_ids[0] in run._repr_html_() and run.job_ids[0] in repr(run)
    assert not server.requests


def test_a_learned_qudit_channel_names_its_errors():
    channel = learn_channel(QuditCircuit(1, 3), SimulatedDevice(), seed=1)
    assert "1 qudit of dimension 3" in str(channel) and "Z^2 X^1 on 0" in channel._repr_html_()
    assert row(str(next(iter(channel.decays.values()))), "Modulus")


@pytest.mark.parametrize(
    ("seconds", "text"),
    [(0, "under 1 ns"), (2e-5, "20 us"), (0.04, "40 ms"), (0.9999, "1 s"), (300, "5 min")],
)
def test_no_duration_reads_zero(seconds, text):
    assert duration(seconds) == text
