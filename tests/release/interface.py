"""The public interface as JSON data, read through public names and calls alone."""

import argparse
import contextlib
import dataclasses
import inspect
import io
import json
import re
import tempfile
from functools import cache
from pathlib import Path
from unittest import mock

from qiskit import QuantumCircuit, qasm2
from qiskit.circuit import Parameter
from qiskit.circuit.library import CZGate
from qiskit.quantum_info import PauliLindbladMap

import qiskit_weyl as weyl
from qiskit_weyl import qudit
from qiskit_weyl.cli import main

POSITIONAL = "POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD"


def parameters(function):
    return [
        {"name": p.name, "kind": p.kind.name}
        | ({} if p.default is p.empty else {"default": repr(p.default)})
        for p in inspect.signature(function).parameters.values()
    ]


def signature_changes(old, new):
    """List the ways in which a call that suits the parameters ``old`` could now go wrong."""
    found, places = [], {p["name"]: k for k, p in enumerate(new)}
    for position, before in enumerate(old):
        name = before["name"]
        if name not in places:
            found.append(f"{name} is gone")
            continue
        after = new[places[name]]
        if after["kind"] != before["kind"]:
            found.append(f"{name} is no longer {before['kind']}")
        if before["kind"] in POSITIONAL and places[name] != position:
            found.append(f"{name} has moved")
        if "default" in before and after.get("default") != before["default"]:
            found.append(f"{name} no longer defaults to {before['default']}")
    known = [p["name"] for p in old]
    if not found and [name for name in places if name in known] != known:
        found.append("the order has changed")
    for p in new:
        if p["name"] not in known and "default" not in p and not p["kind"].startswith("VAR"):
            found.append(f"{p['name']} is new and required")
    return found


def _is_ours(kind):
    return kind.__module__.partition(".")[0] == "qiskit_weyl"


def _describe_class(label, kind, instance=None):
    """Yield an entry for the class, and one for each member that this package defines."""
    public = {getattr(m, name): name for m in (weyl, qudit) for name in m.__all__}
    bases = [
        public.get(base, base.__name__)
        for base in kind.__mro__[1:]
        if base in public or not (_is_ours(base) or base.__module__ in ("abc", "typing"))
    ]
    fields = [f.name for f in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    yield f"{label} (class)", {"bases": dict.fromkeys(bases, True), "fields": fields}
    names = {name for base in kind.__mro__ if _is_ours(base) for name in vars(base)}
    names |= {*fields, *getattr(instance, "__dict__", ())}
    for name in sorted(n for n in names if not n.startswith("_") or n == "__call__"):
        member = inspect.getattr_static(kind, name, None)
        if isinstance(member, classmethod | staticmethod):
            entry = {"kind": "class method", "parameters": parameters(getattr(kind, name))}
        elif inspect.isfunction(member):
            entry = {"kind": "method", "parameters": parameters(member)[1:]}
        else:
            entry = {"kind": "attribute"}
        yield f"{label}.{name}", entry


def _circuit():
    circuit = QuantumCircuit(2)
    circuit.ry(0.3, 0)
    circuit.cz(0, 1)
    return circuit


def _model():
    noise = PauliLindbladMap.from_list([("XZ", 0.01)])
    return weyl.WeylNoiseModel.from_pauli_lindblad_map(noise, [("cz", (0, 1))])


def _returned_objects():
    model, report = _model(), weyl.negativity(_circuit(), "IZ")
    gate, evolution = qudit.QuditCircuit(1).shift(0).lindblad(time=0.1).instructions
    measured = QuantumCircuit(1)
    measured.measure_all()
    jobs = {
        "estimator job": weyl.WeylEstimator().run([(_circuit(), "IZ")]),
        "backend job": weyl.WeylSamplerBackend().run(measured, shots=1),
    }
    for job in jobs.values():
        job.result()
    return jobs | {
        "dense channel": model.channel("cz", (0, 1)),
        "sparse channel": model.layers[0].channel,
        "layer": model.layers[0],
        "negativity report": report,
        "gate cost": report.costliest[0],
        "qudit instruction": gate,
        "qudit evolution": evolution,
    }


def names():
    """Describe each public name, each returned object, and their members."""
    instances = {"LearningPlan": weyl.LearningPlan(weyl.WeylSamplerBackend(), _circuit())}
    found = {"qiskit_weyl.__version__": {"kind": type(weyl.__version__).__name__}}
    for module in (weyl, qudit):
        for name in module.__all__:
            label, value = f"{module.__name__}.{name}", getattr(module, name)
            found[label] = {"kind": "class" if inspect.isclass(value) else "function"}
            if inspect.isclass(value):
                found |= _describe_class(label, value, instances.get(name))
            if not (inspect.isclass(value) and issubclass(value, Exception)):
                found[label]["parameters"] = parameters(value)
    for label, value in _returned_objects().items():
        found |= _describe_class(label, type(value), value)
    return found


def _keys(data):
    """Return the keys of nested data, without the values."""
    if isinstance(data, list) and data and isinstance(data[0], dict):
        return {"each": _keys(data[0])}
    return {key: _keys(value) for key, value in data.items()} if isinstance(data, dict) else {}


def result_keys():
    result = weyl.WeylEstimator().run([(_circuit(), "IZ")]).result()
    circuit = QuantumCircuit(1)
    circuit.ry(Parameter("a"), 0)
    gradient = weyl.WeylEstimatorGradient().run([circuit], ["Z"], [[0.3]]).result()
    found = {
        "estimator": _keys(result.metadata),
        "estimator pub metadata": _keys(result[0].metadata),
        "estimator pub data": _keys(dict(result[0].data.items())),
        "gradient": _keys(gradient.metadata[0]),
    }
    with tempfile.TemporaryDirectory() as folder:
        source, noise = Path(folder, "circuit.qasm"), Path(folder, "noise.json")
        source.write_text(qasm2.dumps(_circuit()))
        _model().save(noise)
        for command, *more in (
            ("estimate", "-o", "Z0"),
            ("negativity", "-o", "Z0"),
            ("learn", "--dry-run"),
        ):
            with contextlib.redirect_stdout(io.StringIO()) as output:
                main([command, str(source), "--noise", str(noise), "--json", *more])
            found[f"{command} --json"] = _keys(json.loads(output.getvalue()))
    return found


def options():
    """Return the defaults of the options that this package defines or sets."""
    experiment = weyl.WeylRBExperiment(CZGate(), (0, 1))
    analysis = dict(weyl.WeylRBAnalysis().options.items())
    # This one belongs to qiskit-experiments.
    analysis.pop("figure_names", None)
    return {
        "backend": dict(weyl.WeylSamplerBackend().options.items()),
        "backend names": {backend.name: True for backend in weyl.WeylProvider().backends()},
        "experiment": dict(experiment.experiment_options.items()),
        "analysis": analysis,
    }


@cache
def _parser():
    """Return the parser that ``main`` builds. The layout of its help varies with Python."""
    parse = argparse.ArgumentParser.parse_known_args
    with (
        mock.patch.object(
            argparse.ArgumentParser, "parse_known_args", autospec=True, side_effect=parse
        ) as spy,
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.suppress(SystemExit),
    ):
        main(["--help"])
    return spy.call_args_list[0].args[0]


def _default(action):
    """Return an option's default. Where the library supplies it, only the help states it."""
    stated = re.search(r"\(default: ([\d.e]+)\)", action.help or "")
    return float(stated[1]) if action.default is None and stated else action.default


def commands(parser=None):
    """Describe each subcommand, positional argument and flag."""
    found, position = {}, 0
    for action in (parser or _parser())._actions:
        if isinstance(action.choices, dict):
            found |= {name: commands(command) for name, command in action.choices.items()}
            continue
        position += not action.option_strings
        for name in action.option_strings or [f"argument {position}"]:
            found[name] = {
                "spellings": dict.fromkeys(action.option_strings, True),
                "takes a value": action.nargs != 0,
                "repeats": isinstance(action, argparse._AppendAction),
                "required": action.required,
                "default": _default(action),
                "choices": action.choices and dict.fromkeys(action.choices, True),
            }
    return found
