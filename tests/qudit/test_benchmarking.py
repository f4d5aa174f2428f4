"""Qudit benchmarking and the simulated device against dense matrices."""

import numpy as np
import pytest

from qiskit_weyl import SimulationCostError, WeylError, WeylWarning
from qiskit_weyl.qudit import (
    QuditCircuit,
    Schedule,
    SimulatedDevice,
    benchmark,
    estimate,
    learn_channel,
    transfer_element,
)
from tests.qudit.dense import (
    damping,
    dense_value,
    evolve,
    near_identity,
    random_circuit,
    weyl,
    weyl_string,
)

READOUT = [[0.95, 0.04, 0.01], [0.08, 0.9, 0.02], [0.03, 0.12, 0.85]]
ERRORS = {(0, 1): 0.04, (1, 0): 0.015, (2, 1): 0.008}
I, X, Z, ZX = (0, 0), (0, 1), (1, 0), (1, 1)  # noqa: E741


def element(circuit, output, source):
    image = evolve(circuit, weyl_string(circuit.dim, source))
    return np.vdot(weyl_string(circuit.dim, output), image) / len(image)


def test_the_device_samples_the_density_matrix_and_its_readout():
    circuit = random_circuit(3, 3, 8, np.random.default_rng(0))
    noise = QuditCircuit(1).kraus(damping(3, 0.3), 0)
    wide = QuditCircuit(4).extend(circuit, [3, 0, 1]).shift(2).sum(0, 3)
    (counts,) = SimulatedDevice({"shift": noise}, readout=READOUT, seed=1)([wide], 40_000)
    start = np.diag(np.eye(81)[0]).astype(complex)
    truth = evolve(wide.extend(noise, 2), start).diagonal().real
    read = truth @ np.kron(np.kron(READOUT, READOUT), np.kron(READOUT, READOUT))
    seen = np.zeros(81)
    for levels, count in counts.items():
        seen[np.dot(levels, [1, 3, 9, 27])] = count
    assert np.all(abs(seen - 40_000 * read) < 5 * np.sqrt(40_000 * read + 1))


def test_an_asymmetric_channel_is_recovered_with_its_phases_and_feeds_estimate():
    noise = QuditCircuit(1).weyl_channel(ERRORS, 0)
    device = SimulatedDevice({"fourier": noise}, readout=READOUT, seed=2)
    schedule = Schedule(num_samples=20, shots=500)
    learned = learn_channel(QuditCircuit(1).fourier(0), device, schedule=schedule, seed=3)
    assert len(learned.decays) == 8
    for string, decay in learned.decays.items():
        truth = element(noise, string, string)
        assert decay.good
        assert abs(decay.modulus - abs(truth)) < 5 * decay.modulus_std < 0.01
        assert abs(decay.phase - np.angle(truth)) < 5 * decay.phase_std < 0.01
        error = learned.weights[string] - ERRORS.get(string[0], 0)
        assert abs(error) < 5 * learned.stds[string] < 0.003
    ours, true, observable = QuditCircuit(2), QuditCircuit(2), [(weyl(3, 1, 0), [0])]
    for circuit, channel in [(ours, learned.to_circuit()), (true, noise)] * 4:
        circuit.extend(channel, 0).sum(0, 1).sum(0, 1).sum(0, 1)
    expected = dense_value(true, observable)
    assert abs(estimate(ours, observable, precision=0).value - expected) < 0.01 < abs(expected.imag)


def test_error_bars_cover_and_the_squared_modulus_is_unbiased():
    operation = QuditCircuit(1).unitary(near_identity(3, 0.4, np.random.default_rng(4)), 0)
    truth, device = element(operation, [ZX], [ZX]), SimulatedDevice(seed=5)
    schedule = Schedule(lengths=[0, 2, 8], num_samples=6, shots=20)
    decays = [
        benchmark(operation, device, strings=[ZX], schedule=schedule, seed=seed)[ZX,]
        for seed in range(60)
    ]
    scores = np.array([abs(decay.value - truth) / decay.std for decay in decays])
    assert 0.5 < np.sqrt(np.mean(scores**2)) < 1.4
    squares = np.array([decay.squared_moduli[-1] for decay in decays])
    assert abs(squares.mean() - abs(truth) ** 16) < 5 * squares.std() / np.sqrt(60)


@pytest.mark.parametrize("dim", [2, 4, 5, 6])
def test_other_dimensions(dim):
    operation = QuditCircuit(1, dim).clock(0).weyl_channel({X: 0.1, ZX: 0.05}, 0)
    schedule = Schedule(lengths=[0, 1, 4], num_samples=8)
    decays = benchmark(operation, SimulatedDevice(seed=6), schedule=schedule, seed=7)
    assert len(decays) == dim * dim - 1
    for string, decay in decays.items():
        assert abs(decay.value - element(operation, string, string)) < 5 * decay.std < 0.08


def test_the_papers_table_of_dephasing_and_depolarizing():
    # The table's W(0, 1) is the operator that dephasing keeps, its p is the surviving fraction,
    # and its second row is global dephasing.
    p1, p2, p = 0.9, 0.8, 0.85
    strings = [(I, Z), (Z, ZX), (ZX, Z), (ZX, ZX)]
    table = [
        (QuditCircuit(2).dephase(1 - p1, 0).dephase(1 - p2, 1), [1, p2, p1, p1 * p2]),
        (QuditCircuit(2).dephase(1 - p, [0, 1]), [1, p, p, p]),
        (QuditCircuit(2).depolarize(1 - p1, 0).depolarize(1 - p2, 1), [p2, *[p1 * p2] * 3]),
        (QuditCircuit(2).depolarize(1 - p, [0, 1]), [p] * 4),
    ]
    device, schedule = SimulatedDevice(readout=READOUT, seed=8), Schedule(max_length=8, shots=800)
    for noise, row in table:
        decays = benchmark(noise, device, strings=strings, schedule=schedule, seed=9)
        for string, expected in zip(strings, row, strict=True):
            assert abs(decays[string].value - expected) < 5 * decays[string].std < 0.045


def test_lengths_double_until_the_signal_has_fallen():
    for probability, last in [(0.2, 4), (0.025, 32), (0, 64)]:
        operation = QuditCircuit(1).depolarize(probability, 0)
        decay = benchmark(operation, SimulatedDevice(seed=10), strings=[Z], seed=11)[Z,]
        assert decay.lengths[-1] == last


@pytest.mark.parametrize(
    ("dim", "output", "source"),
    [
        (3, (ZX, X), (X, I)),
        (3, (I, Z), (Z, Z)),
        (3, ((2, 1), X), (ZX, I)),
        (5, ((4, 2), (0, 2)), ((2, 2), I)),
    ],
)
def test_clifford_insertion_finds_off_diagonal_elements(dim, output, source):
    operation = QuditCircuit(2, dim).sum(0, 1).phase(0).clock(0).shift(1)
    operation.weyl_channel({ZX: 0.1}, 0).kraus(damping(dim, 0.05), 1)
    if source == (X, I):
        operation.t(0)
    schedule = Schedule(lengths=[0, 1, 2, 4], num_samples=20 if dim == 3 else 4)
    device = SimulatedDevice(seed=12)
    decay = transfer_element(operation, device, output, source, schedule=schedule, seed=13)
    truth = element(operation, output, source)
    assert abs(decay.value - truth) < 5 * decay.std < abs(truth) / 2


@pytest.mark.parametrize(("output", "source"), [(ZX, X), (X, (3, 1))])
def test_an_element_keeps_its_phase_in_an_even_dimension(output, source):
    # Here (ZX)⁴ = −1, so no Clifford gate exchanges X and ZX without a phase.
    operation = QuditCircuit(1, 4).phase(0).depolarize(0.1, 0)
    device, schedule = SimulatedDevice(seed=12), Schedule(lengths=[0, 1, 2, 4], num_samples=4)
    decay = transfer_element(operation, device, output, source, schedule=schedule, seed=13)
    truth = element(operation, [output], [source])
    assert abs(decay.value - truth) < 5 * decay.std < abs(truth) / 10


def test_noisy_twirls_count_once_for_each_step():
    noise = {"twirl": QuditCircuit(1).depolarize(0.05, 0)}
    operation, device = QuditCircuit(1).depolarize(0.1, 0), SimulatedDevice(noise, seed=14)
    for corrected, truth in [(False, 0.9 * 0.95), (True, 0.9)]:
        schedule = Schedule(noisy_twirls=corrected)
        decay = benchmark(operation, device, strings=[X], schedule=schedule, seed=15)[X,]
        assert abs(decay.value - truth) < 5 * decay.std < 0.025


@pytest.mark.parametrize("form", ["lindblad", "mixture"])
def test_hypergraph_fit(form):
    errors = {(X, Z, I): 0.03, (I, I, (2, 1)): 0.05}
    noise = QuditCircuit(3)
    if form == "mixture":
        noise.weyl_channel(errors, range(3))
    else:
        noise.lindblad(jumps=[(np.sqrt(0.03) * weyl_string(3, [X, Z]), [0, 1])])
        noise.lindblad(jumps=[(np.sqrt(0.05) * weyl(3, 2, 1), [2])])
    schedule = Schedule(lengths=[0, 1, 6], num_samples=4, shots=300)
    options = {"hyperedges": [(0, 1), (2,)], "form": form, "schedule": schedule, "seed": 16}
    learned = learn_channel(noise, SimulatedDevice(seed=17), **options)
    assert len(learned.weights) == 88
    for string, weight in learned.weights.items():
        assert abs(weight - errors.get(string, 0)) < 5 * learned.stds[string] < 0.01
    observable = [(weyl(3, 1, 0), [0]), (weyl(3, 2, 0), [2])]
    predicted = estimate(learned.to_circuit(), observable, precision=0).value
    assert abs(predicted - dense_value(noise, observable)) < 0.01


def test_counts_may_be_strings_with_qudit_zero_on_the_right():
    simulated = SimulatedDevice(seed=18)

    def device(circuits, shots):
        results = simulated(circuits, shots)
        return [{f"{b}{a}": n for (a, b), n in counts.items()} for counts in results]

    decay = benchmark(QuditCircuit(2).dephase(0.3, 0), device, strings=[(X, I)], seed=19)[X, I]
    assert abs(decay.value - 0.7) < 5 * decay.std < 0.05


def test_fully_decayed_signals_are_flagged():
    with pytest.warns(WeylWarning, match="unresolved"):
        learned = learn_channel(QuditCircuit(1).depolarize(1, 0), SimulatedDevice(seed=20), seed=21)
    assert not any(decay.good for decay in learned.decays.values())


def test_bad_input():
    operation, device, chain = QuditCircuit(1, 4), SimulatedDevice(), QuditCircuit(20)
    for qudit in range(19):
        chain.sum(qudit, qudit + 1)
    for call, message in [
        (lambda: benchmark(operation, lambda circuits, shots: []), "0 results"),
        (lambda: benchmark(operation, lambda cs, shots: [{"7": 1}] * len(cs)), "below 4"),
        (lambda: benchmark(operation, "device"), "callable"),
        (lambda: benchmark(operation, device, strings=[I]), "identity"),
        (lambda: benchmark(operation, SimulatedDevice(readout=READOUT)), "dimension 3"),
        (lambda: benchmark(chain, device), "more than"),
        (lambda: transfer_element(operation, device, (2, 0), X), "prime"),
        (lambda: learn_channel(operation, device, form="sum"), "no form"),
        (lambda: Schedule(lengths=[3]), "two lengths"),
        (lambda: SimulatedDevice(readout=[[1, 1], [0, 1]]), "add to 1"),
    ]:
        with pytest.raises(WeylError, match=message):
            call()
    with pytest.raises(SimulationCostError, match="connects 20"):
        device([chain], 1)
