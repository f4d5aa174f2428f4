"""Classical expressions, wide conditions, loops, and a device's own measurements and resets."""

from functools import reduce

import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister, transpile
from qiskit.circuit import CircuitError, Instruction, Measure, Parameter
from qiskit.circuit.classical import expr, types
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import InstructionProperties
from qiskit_aer import AerSimulator
from qiskit_aer import noise as aer
from qiskit_ibm_runtime.circuit import MidCircuitMeasure
from scipy.stats import binom, norm

from qiskit_weyl import (
    LearningPlan,
    WeylError,
    WeylEstimator,
    WeylEstimatorGradient,
    WeylNoiseModel,
    WeylSamplerBackend,
    WeylWarning,
    error_budget,
    negativity,
)
from qiskit_weyl.circuits.dynamic.expressions import ConditionLogic
from qiskit_weyl.circuits.dynamic.variables import Variables
from qiskit_weyl.noise.channels import Channel
from qiskit_weyl.noise.model import model_from_parts
from qiskit_weyl.noise.parts import NoiseParts, Readout, readout_matrix
from tests.circuits import test_kinds as kinds
from tests.circuits.conditions import random_condition, value_of
from tests.oracles import assert_follows, estimate, pauli_on

pytestmark = kinds.pytestmark


def sampled(circuit, noise=None, shots=2000):
    result = WeylSamplerBackend(noise).run(circuit, shots=shots, seed_simulator=1).result()
    return result.get_counts().int_outcomes(), result.results[0].metadata["methods"]


def assert_chance(counts, bit, chance):
    ones = sum(number for bits, number in counts.items() if bits >> bit & 1)
    assert_follows({0: sum(counts.values()) - ones, 1: ones}, [1 - chance, chance])


def test_random_expressions_have_their_truth_tables():
    rng, register = np.random.default_rng(0), ClassicalRegister(4)
    place = {bit: k for k, bit in enumerate(register)}
    for _ in range(300):
        condition, logic = random_condition(rng, register, 4), ConditionLogic(place, Variables())
        formula = logic.formula(logic.condition(condition))
        for bits in range(16):
            found = formula.holds([bits >> k & 1 for k in range(4)])
            assert found == value_of(condition, bits, place), condition


@pytest.mark.parametrize("method", ["auto", "exact", "propagate", "network", "sample"])
def test_a_condition_on_two_bits(method):
    circuit = QuantumCircuit(3, 2)
    circuit.h([0, 1])
    circuit.measure([0, 1], [0, 1])
    with circuit.if_test(expr.logic_and(*circuit.clbits)):
        circuit.x(2)
    data = estimate(circuit, "ZII", precision=0.01, method=method, seed=1).data
    assert abs(data.evs - 0.5) <= 5 * data.stds + 1e-12 < 0.1


def test_arithmetic_that_is_too_large_for_one_expression_of_aer():
    a, b = ClassicalRegister(4), ClassicalRegister(4)
    circuit = QuantumCircuit(QuantumRegister(2), a, b, ClassicalRegister(1))
    for bit in range(8):
        circuit.reset(0)
        circuit.ry(np.pi / 2, 0)
        circuit.measure(0, bit)
    with circuit.if_test(expr.less(expr.mul(a, expr.add(a, b)), b)):
        circuit.x(1)
    met = [x * (x + y) % 16 < y for y in range(16) for x in range(16)]
    assert estimate(circuit, "ZI").data.evs == pytest.approx(1 - 2 * np.mean(met))
    circuit.measure(1, 8)
    counts, methods = sampled(circuit, shots=200)
    assert methods == ["trajectories"]
    assert all(bits >> 8 == met[bits & 255] for bits in counts)


def wide(width, angle, condition):
    """Measure qubits that are turned by ``angle``, and flip one more under a condition."""
    circuit = QuantumCircuit(QuantumRegister(width + 1), ClassicalRegister(width))
    circuit.add_register(ClassicalRegister(1))
    circuit.ry(angle, range(width))
    circuit.measure(range(width), range(width))
    with circuit.if_test(condition(circuit.cregs[0])):
        circuit.x(width)
    circuit.measure(width, width)
    return circuit


def parity(register):
    return reduce(expr.bit_xor, register)


def chance_below(limit, width, one):
    """Return the chance that independent bits, each 1 with the chance ``one``, are below."""
    chance = 0.0
    for k in range(width):
        chance = 1 - one + one * chance if limit >> k & 1 else (1 - one) * chance
    return chance


LIMIT = 0x6_DB6D_B6DB


@pytest.mark.parametrize(
    ("angle", "misread", "condition", "method"),
    [
        (0.0, (0.01, 0.01), parity, "stabilizer"),
        (np.pi, (0.0, 0.02), parity, "stabilizer"),
        (0.2, (0.01, 0.1), parity, "trajectories"),
        (np.pi / 2, (0.01, 0.1), lambda register: expr.less(register, LIMIT), "stabilizer"),
        (1.3, (0.01, 0.1), lambda register: expr.less(register, LIMIT), "trajectories"),
    ],
)
def test_conditions_on_36_bits(angle, misread, condition, method):
    (up, down), noise = misread, aer.NoiseModel()
    for qubit in range(36):
        noise.add_readout_error([[1 - up, up], [down, 1 - down]], [qubit])
    one = up + (1 - up - down) * np.sin(angle / 2) ** 2
    chance = (1 - (1 - 2 * one) ** 36) / 2 if condition is parity else chance_below(LIMIT, 36, one)
    circuit = wide(36, angle, condition)
    found = estimate(circuit, pauli_on("Z", [36], 37), noise, method="exact")
    assert found.data.evs == pytest.approx(1 - 2 * chance, abs=1e-10)
    counts, methods = sampled(circuit, noise, 600)
    assert methods == [method]
    assert_chance(counts, 36, chance)
    place = {bit: k for k, bit in enumerate(circuit.clbits)}
    written = circuit.data[-2].operation.condition
    assert all(bits >> 36 == value_of(written, bits, place) for bits in counts)


def test_a_parity_that_is_deeper_than_the_stack_of_python():
    register = ClassicalRegister(1200)
    logic = ConditionLogic({bit: k for k, bit in enumerate(register)}, Variables())
    assert logic.formula(logic.condition(parity(register))).parity() == set(range(1200))


def test_counts_of_a_switch_and_an_expression_agree_with_aer():
    circuit = kinds.built(kinds.switches)
    with circuit.if_test(expr.greater(circuit.cregs[0], 1)):
        circuit.ry(1.0, 2)
    circuit.measure(2, 2)
    circuit, shots = circuit.assign_parameters([kinds.VALUE]), 3000
    job = AerSimulator(noise_model=kinds.noise_model()).run(circuit, shots=shots, seed_simulator=2)
    theirs = job.result().get_counts().int_outcomes()
    ours, _ = sampled(circuit, kinds.noise_model(), shots)
    # Given their sum, two counts of one distribution split evenly.
    for a, b in ((ours.get(bits, 0), theirs.get(bits, 0)) for bits in range(8)):
        assert binom.cdf(min(a, b), a + b, 0.5) > norm.sf(5)


def test_loops_around_fixed_and_varying_angles():
    circuit = QuantumCircuit(1)
    with circuit.for_loop(range(4)):
        circuit.rx(0.3, 0)
    assert estimate(circuit, "Z").data.evs == pytest.approx(np.cos(1.2))
    x = Parameter("x")
    with circuit.for_loop(range(3, -2, -2)) as i, circuit.for_loop([1, 4]) as j:
        circuit.rx(x * i / j + 0.1 * j, 0)
    gradient = WeylEstimatorGradient(WeylEstimator(WeylSamplerBackend()))
    found = gradient.run([circuit], ["Z"], [[0.4]]).result().gradients[0]
    assert found == pytest.approx([-3.75 * np.sin(1.2 + 3.75 * 0.4 + 1.5)])


def test_a_loop_whose_variable_is_an_index():
    circuit, k = QuantumCircuit(2, 3), expr.Var.new("k", types.Uint(2))
    circuit.x(0)
    circuit.measure([0, 0], [0, 2])
    try:
        with circuit.for_loop(range(3), k), circuit.if_test(expr.index(circuit.cregs[0], k)):
            circuit.rx(0.3, 1)
    except CircuitError:
        pytest.skip("This Qiskit has no loops over classical variables.")
    assert estimate(circuit, "ZI").data.evs == pytest.approx(np.cos(0.6))


def test_a_variable_counts_the_ones():
    circuit = QuantumCircuit(5, 5)
    circuit.ry(1.0, range(4))
    ones = circuit.add_var("ones", expr.lift(0, types.Uint(3)))
    for k in range(4):
        circuit.measure(k, k)
        circuit.store(ones, expr.add(ones, expr.cast(circuit.clbits[k], types.Uint(3))))
    with circuit.switch(ones) as case, case(2, 3):
        circuit.x(4)
    circuit.measure(4, 4)
    chance = binom.pmf([2, 3], 4, np.sin(0.5) ** 2).sum()
    assert estimate(circuit, "ZIIII").data.evs == pytest.approx(1 - 2 * chance)
    assert_chance(sampled(circuit)[0], 4, chance)
    assert "store" in transpile(circuit, WeylSamplerBackend()).count_ops()


def overwritten_variable(c):
    old = c.add_var("old", c.clbits[0])
    c.measure(0, 0)
    return old


def branched_variable(c):
    seen = c.add_var("seen", False)
    with c.if_test((0, 1)):
        c.store(seen, True)
    return seen


@pytest.mark.parametrize(
    ("condition", "named"),
    [
        (lambda c: expr.equal(expr.div(c.cregs[0], c.cregs[0]), 1), "divisor that may be zero"),
        (lambda c: expr.index(c.cregs[0], 2), "index past the end"),
        (lambda c: c.add_input("flag", types.Bool()), "'flag' has no value"),
        (overwritten_variable, "'old' is read after a measurement"),
        (branched_variable, "'seen' is read outside the branch"),
    ],
)
def test_conditions_without_a_value_are_refused(condition, named):
    circuit = QuantumCircuit(1, 2)
    with circuit.if_test(condition(circuit)):
        circuit.x(0)
    with pytest.raises(WeylError, match=named):
        estimate(circuit, "Z")


@pytest.mark.parametrize("name", ["measure_2", "measure_fast"])
def test_a_mid_circuit_measurement_dephases(name):
    circuit = QuantumCircuit(1, 1)
    circuit.ry(1, 0)
    circuit.append(MidCircuitMeasure(name), [0], [0])
    circuit.ry(-1, 0)
    assert estimate(circuit, "Z").data.evs == pytest.approx(np.cos(1) ** 2)


def feedforward(measurement):
    circuit = QuantumCircuit(2, 3)
    circuit.append(measurement, [0], [0])
    with circuit.if_test((0, 1)):
        circuit.x(1)
    circuit.measure([0, 1], [1, 2])
    return circuit


@pytest.mark.parametrize(("errors", "flip"), [({}, 0.1), ({"measure_2": 0.3}, 0.3)])
def test_a_variant_takes_the_noise_of_measure_unless_it_has_its_own(errors, flip):
    noise = aer.NoiseModel()
    for name, chance in ({"measure": 0.1} | errors).items():
        noise.add_quantum_error(aer.pauli_error([("X", chance), ("I", 1 - chance)]), name, [0])
    noise.add_readout_error([[0.95, 0.05], [0.2, 0.8]], [0])
    circuit, chance = feedforward(MidCircuitMeasure()), 0.05 + 0.75 * flip
    assert estimate(circuit, "ZI", noise).data.evs == pytest.approx(1 - 2 * chance)
    assert_chance(sampled(circuit, noise)[0], 2, chance)


def test_a_variant_has_the_readout_error_that_the_target_gives_it(tmp_path):
    device = GenericBackendV2(2, control_flow=True, noise_info=False, seed=1)
    device.target["measure"][0,] = InstructionProperties(error=0.05)
    errors = {(0,): InstructionProperties(error=0.25, duration=1e-6)}
    device.target.add_instruction(Instruction("measure_2", 1, 1, []), errors)
    WeylNoiseModel.from_backend(WeylSamplerBackend.from_backend(device)).save(tmp_path / "m.json")
    model, circuit = WeylNoiseModel.load(tmp_path / "m.json"), feedforward(MidCircuitMeasure())
    # The result is misread, and the qubit is left alone.
    assert estimate(circuit, ["ZI", "IZ"], model).data.evs == pytest.approx([0.5, 1])
    assert estimate(feedforward(Measure()), "ZI", model).data.evs == pytest.approx(0.9)
    (row,) = error_budget(circuit, "ZI", model).table.itertuples()
    assert (row.source, row.effect) == ("measure_2.readout", pytest.approx(-0.5))
    for angle in (0, 1e-4):  # The second is no Clifford gate.
        turned = QuantumCircuit(2, 3)
        turned.rx(angle, 0)
        counts, _ = sampled(turned.compose(circuit), model)
        for bit, chance in enumerate([0.25, 0.05, 0.25]):
            assert_chance(counts, bit, chance)


def test_the_error_of_a_model_reaches_through_conditions_and_variants():
    own = Channel(np.diag([1, 1, 0.6, 0.6]), covariance=np.diag([0, 0, 0.01**2, 0]))
    readout = Readout(readout_matrix(0.05, 0.1), [0.02, 0])
    parts = NoiseParts(gates={("measure_2.readout", (0,)): own}, readout={0: readout})
    circuit = QuantumCircuit(2, 2)
    circuit.append(MidCircuitMeasure(), [0], [0])
    circuit.measure(0, 1)
    with circuit.if_test(expr.logic_or(*circuit.clbits)):
        circuit.x(1)
    # With the fidelity f of Z and the readout error e, the value is (1 + f) (1 − e) − 1.
    data = estimate(circuit, "ZI", model_from_parts(parts), model_error=True).data
    assert data.evs == pytest.approx(2 * 0.8 * 0.95 - 1)
    assert data.model_stds == pytest.approx(np.hypot(0.95 * 0.01, 2 * 0.8 * 0.02))


def test_the_transpiler_keeps_what_is_simulated():
    circuit = kinds.built(kinds.switches)
    kinds.device_instructions(circuit)
    kept = transpile(circuit, WeylSamplerBackend(), optimization_level=1).count_ops()
    assert {"switch_case", "measure_2", "reset_2", "measure_reset"} <= set(kept)
    with pytest.warns(WeylWarning, match="measure_2 and measure_reset and reset"):
        LearningPlan(WeylSamplerBackend(), circuit)


def empty_circuits():
    barriers, measured, no_bits = QuantumCircuit(2, 2), QuantumCircuit(2, 2), QuantumCircuit(2)
    barriers.barrier()
    measured.measure([0, 1], [0, 1])
    hollow = QuantumCircuit(2, 2)
    with hollow.if_test((0, 0)), hollow.for_loop(range(0)), hollow.box():
        pass
    return [QuantumCircuit(2, 2), barriers, measured, no_bits, hollow]


@pytest.mark.parametrize("circuit", empty_circuits())
def test_empty_circuits(circuit):
    for method in ("auto", "exact", "propagate", "network", "sample"):
        found = estimate(circuit, ["ZZ", "XI"], kinds.noise_model(), precision=0.1, method=method)
        assert found.data.evs == pytest.approx([1, 0])
    assert negativity(circuit, "ZZ").log10_bound == pytest.approx(0)
    data = WeylSamplerBackend().run(circuit, shots=10).result().data()
    assert data == ({"counts": {"0x0": 10}} if circuit.num_clbits else {})


def test_counts_of_a_circuit_without_qubits():
    result = WeylSamplerBackend().run([QuantumCircuit(), QuantumCircuit(0, 2)], shots=10).result()
    assert (result.data(0), result.get_counts(1)) == ({}, {"00": 10})


@pytest.mark.parametrize("threshold", range(4))
@pytest.mark.parametrize("switch", [False, True])
def test_a_measurement_that_is_read_dephases_even_if_it_decides_nothing(threshold, switch):
    circuit = QuantumCircuit(3, 3)
    circuit.h([0, 1])
    circuit.measure([0, 1], [0, 1])
    if switch:
        with circuit.switch(circuit.cregs[0]) as case:
            for label in range(threshold):
                with case(label):
                    pass
            with case(case.DEFAULT):
                circuit.x(2)
    else:
        with circuit.if_test(expr.greater_equal(circuit.cregs[0], threshold)):
            circuit.x(2)
    found = estimate(circuit, ["IIX", "IXI", "ZII"]).data.evs
    assert found == pytest.approx([0, 0, threshold / 2 - 1])
    circuit.measure(2, 2)
    assert_chance(sampled(circuit)[0], 2, 1 - threshold / 4)


def test_a_mid_circuit_measurement_is_never_a_final_one():
    for measurement, value in [(Measure(), 1), (MidCircuitMeasure(), 0)]:
        circuit = QuantumCircuit(1, 1)
        circuit.h(0)
        circuit.append(measurement, [0], [0])
        assert estimate(circuit, "X").data.evs == pytest.approx(value)


def test_a_variable_in_one_branch_is_not_changed_by_the_other():
    circuit = QuantumCircuit(2, 1)
    circuit.ry(1, 0)
    circuit.measure(0, 0)
    seen = circuit.add_var("seen", circuit.clbits[0])
    with circuit.if_test(seen) as otherwise:
        circuit.measure(1, 0)
        circuit.store(seen, False)
    with otherwise, circuit.if_test(expr.logic_not(seen)):
        circuit.x(1)
    assert estimate(circuit, "ZI").data.evs == pytest.approx(-np.cos(1))
