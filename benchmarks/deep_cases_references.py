"""Reference values of deep circuits, by four methods that share no code with the engines.

Each takes a circuit, the error that follows each kind of gate, and some observables. It returns a
value and its uncertainty for each observable.
"""

from functools import cache, reduce
from itertools import product

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import Pauli, SuperOp
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel

BONDS, TOLERANCE = (24, 36, 54, 81, 120), 1e-4
_PAULIS = {letter: Pauli(letter).to_matrix() for letter in "IXYZ"}
# The columns are the vectorised Paulis, on one qubit and on two.
_BASES = {
    k: np.array([Pauli("".join(p)).to_matrix().ravel("F") for p in product("IXYZ", repeat=k)]).T
    for k in (1, 2)
}


def noise_model(errors):
    noise = NoiseModel()
    for name, error in errors.items():
        noise.add_all_qubit_quantum_error(error, name)
    return noise if errors else None


def by_aer(circuit, errors, observables):
    """Run Aer's statevector or density matrix on the light cone of the observables."""
    gates, support = _light_cone(circuit, observables)
    cone = QuantumCircuit(len(support))
    for gate, qubits in gates:
        cone.append(gate, [support.index(qubit) for qubit in qubits])
    for k, observable in enumerate(observables):
        terms = [(p, list(map(support.index, q)), c) for p, q, c in observable.to_sparse_list()]
        small = observable.from_sparse_list(terms, len(support))
        cone.save_expectation_value(small, cone.qubits, label=str(k))
    method = "density_matrix" if errors else "statevector"
    simulator = AerSimulator(method=method, noise_model=noise_model(errors))
    data = simulator.run(cone, shots=1).result().data()
    return [(data[str(k)], 0.0) for k in range(len(observables))]


def by_fermions(circuit, errors, observables):
    """Rotate the covariance matrix of a chain's Majorana operators, and apply Wick's theorem.

    The operators are γ(2q) = Z…Z X_q and γ(2q + 1) = Z…Z Y_q, and the matrix holds ⟨−i γ_a γ_b⟩.
    X gates must come first.
    """
    assert not errors
    moments = np.kron(np.eye(circuit.num_qubits), [[0.0, 1], [-1, 0]])
    for gate, qubits in _gates(circuit):
        first = 2 * min(qubits)
        if gate.name == "x":
            moments[first : first + 2] *= -1
            continue
        plane = first + np.array({"rz": (0, 1), "rxx": (1, 2), "ryy": (3, 0)}[gate.name])
        cos, sin = np.cos(gate.params[0]), np.sin(gate.params[0])
        turn = np.array([[cos, -sin], [sin, cos]])
        moments[plane] = turn @ moments[plane]
        moments[:, plane] = moments[:, plane] @ turn.T

    def value(letters, qubits):
        if letters == "XX":
            modes = np.arange(2 * qubits[0] + 1, 2 * qubits[1] + 1)
        else:
            assert set(letters) == {"Z"}
            modes = [2 * qubit + k for qubit in qubits for k in (0, 1)]
        return _pfaffian(moments[np.ix_(modes, modes)])

    return [(_total(value, observable), 0.0) for observable in observables]


def by_histories(circuit, errors, observables):
    """Sum over the histories of each qubit's density matrix, from the rim of a light cone inwards.

    This is exact if the cone is a tree, and if single-qubit channels alternate with T layers of
    diagonal channels on every edge. A branch of the tree is then a function of the 4ᵀ histories of
    the qubit that it hangs on. The qubits of each term must be connected.
    """
    channel, width = _channels(errors), circuit.num_qubits
    local, edges = [[np.eye(4)] for _ in range(width)], [{} for _ in range(width)]
    for gate, qubits in _gates(circuit):
        matrix = channel(gate)
        if len(qubits) == 1:
            local[qubits[0]][-1] = matrix @ local[qubits[0]][-1]
            continue
        assert np.allclose(matrix, np.diag(matrix.diagonal()))
        factors = matrix.diagonal().reshape(2, 2, 2, 2).transpose(1, 3, 0, 2).reshape(4, 4)
        for own, other, table in ((*qubits, factors), (*qubits[::-1], factors.T)):
            edges[own].setdefault(other, []).append(table)
            if len(edges[own][other]) == len(local[own]):
                local[own].append(np.eye(4))
    layers = len(local[0]) - 1

    def weights(qubit, parent, length, term):
        """Return the weight of each history of a qubit, with the branches that hang on it."""
        letter = dict(term).get(qubit)
        result = local[qubit][0][:, 0]
        for matrix in local[qubit][1:length]:
            result = (result.reshape(-1, 4, 1) * matrix.T).ravel()
        last = _PAULIS[letter].ravel() @ local[qubit][-1] if letter else np.eye(2).ravel()
        result = (result.reshape(-1, 4) * last).ravel()
        for child in edges[qubit].keys() - {parent}:
            if reach := length if letter else length - 1:
                part = branch(child, qubit, reach, term if child in dict(term) else ())
                result = (result.reshape(len(part), -1) * part[:, None]).ravel()
        return result

    @cache
    def branch(qubit, parent, length, term):
        result = weights(qubit, parent, length, term)
        for table in edges[qubit][parent][:length]:
            result = result.reshape(4, -1).T @ table
        return result.ravel()

    def value(letters, qubits):
        reached, rim = set(qubits), set(qubits)
        links = sum(len(edges[qubit].keys() & reached) for qubit in qubits) // 2
        for _ in range(layers):
            links += sum(len(edges[qubit].keys() - reached) for qubit in rim)
            rim = {other for qubit in rim for other in edges[qubit]} - reached
            reached |= rim
        assert links == len(reached) - 1, "The light cone is not a tree."
        return weights(qubits[0], None, layers, tuple(zip(qubits, letters, strict=True))).sum()

    return [(_total(value, observable), 0.0) for observable in observables]


def by_matrix_products(circuit, errors, observables):
    """Contract a chain at growing bonds. The uncertainty is the change that the last one made.

    Without noise, that is a pure state. With noise, the state goes forwards and each observable
    backwards, as vectors in the Pauli basis, and they meet in the middle.
    """
    width, channel = circuit.num_qubits, _channels(errors)

    def transfer(gate):
        basis = _BASES[gate.num_qubits]
        return (basis.conj().T @ channel(gate) @ basis).real / 2**gate.num_qubits

    gates, _ = _light_cone(circuit, observables)
    layers = _blocks([(transfer(g) if errors else g.to_matrix(), q) for g, q in gates], width)
    half = len(layers) // 2 if errors else len(layers)
    back = [[(site, block.T) for site, block in layer] for layer in layers[half:][::-1]]
    start = np.array([1.0, 0, 0, 1] if errors else [1.0, 0]).reshape(1, -1, 1)

    def pure_value(state, letters, qubits):
        changed = list(state)
        for letter, qubit in zip(letters, qubits, strict=True):
            changed[qubit] = _PAULIS[letter] @ state[qubit]
        return _overlap(state, changed) / _overlap(state, state)

    def value(state, observable, bond):
        if errors:
            return _overlap(state, _evolve(_as_vector(observable), back, bond))
        return _total(lambda *term: pure_value(state, *term), observable)

    found = [(np.inf, np.inf)] * len(observables)
    for bond in BONDS:
        state = _evolve([start] * width, layers[:half], bond)
        for k, (before, change) in enumerate(found):
            if change > TOLERANCE:
                now = value(state, observables[k], bond)
                found[k] = now, abs(now - before)
        if max(change for _, change in found) <= TOLERANCE:
            break
    return found


def _gates(circuit):
    return [(g.operation, [circuit.find_bit(q).index for q in g.qubits]) for g in circuit.data]


def _light_cone(circuit, observables):
    support = {q for own in observables for _, qubits, _ in own.to_sparse_list() for q in qubits}
    kept = []
    for gate, qubits in _gates(circuit)[::-1]:
        if support.intersection(qubits):
            support.update(qubits)
            kept.append((gate, qubits))
    return kept[::-1], sorted(support)


def _channels(errors):
    """Return a function from a gate to the superoperator of that gate and its error."""
    after = {name: SuperOp(error.to_quantumchannel()).data for name, error in errors.items()}

    def channel(gate):
        ideal = np.kron(gate.to_matrix().conj(), gate.to_matrix())
        return after[gate.name] @ ideal if gate.name in after else ideal

    return channel


def _total(value, observable):
    return sum(c * value(letters, q) for letters, q, c in observable.to_sparse_list()).real


def _pfaffian(matrix):
    """Eliminate two rows and columns at a time, with the first row's largest entry as pivot."""
    if not len(matrix):
        return 1.0
    k = 1 + np.abs(matrix[0, 1:]).argmax()
    if not (pivot := matrix[0, k]):
        return 0.0
    rest = np.delete(np.arange(len(matrix)), [0, k])
    update = np.outer(matrix[k, rest], matrix[0, rest]) / pivot
    return (-1) ** (k + 1) * pivot * _pfaffian(matrix[np.ix_(rest, rest)] + update - update.T)


def _blocks(gates, width):
    """Fuse gates into layers of blocks (q, matrix), on q and q + 1 with q as the high digit."""
    size = min(len(matrix) if len(q) == 1 else round(len(matrix) ** 0.5) for matrix, q in gates)
    layers, latest, one = [], {}, np.eye(size)
    for matrix, qubits in gates:
        site = min(qubits)
        if len(qubits) == 1:
            site = latest.get(site, (0, min(site, width - 2)))[1]
            matrix = np.kron(matrix, one) if site == qubits[0] else np.kron(one, matrix)
        elif qubits == [site, site + 1]:
            matrix = matrix.reshape([size] * 4).transpose(1, 0, 3, 2).reshape(matrix.shape)
        else:
            assert qubits == [site + 1, site]
        places = {latest.get(qubit, (-1, None)) for qubit in qubits}
        if len(places) > 1 or (-1, None) in places:
            depth = 1 + max(latest.get(qubit, (-1,))[0] for qubit in (site, site + 1))
            latest[site] = latest[site + 1] = depth, site
            layers += [{}] * (depth == len(layers))
        layer = layers[latest[qubits[0]][0]]
        layer[site] = matrix @ layer[site] if site in layer else matrix
    return [sorted(layer.items()) for layer in layers]


def _as_vector(observable):
    """Return the direct sum of an observable's terms, as a matrix product in the Pauli basis."""
    terms = observable.to_sparse_list()
    tensors = np.zeros((observable.num_qubits, len(terms), 4, len(terms)))
    for k, (letters, qubits, _) in enumerate(terms):
        for site, tensor in enumerate(tensors):
            tensor[k, "IXYZ".index(letters[qubits.index(site)]) if site in qubits else 0, k] = 1
    first = np.tensordot(observable.coeffs.real, tensors[0], 1)[None]
    return [first, *tensors[1:-1], tensors[-1].sum(axis=2, keepdims=True)]


def _evolve(tensors, layers, bond):
    """Apply layers of blocks, each at the centre of the canonical form."""
    tensors, size = list(tensors), tensors[0].shape[1]

    def move(start, stop):
        for k in range(start, stop):
            q, r = np.linalg.qr(tensors[k].reshape(-1, tensors[k].shape[2]))
            tensors[k] = q.reshape(-1, size, len(r))
            tensors[k + 1] = np.tensordot(r, tensors[k + 1], 1)
        for k in range(start, stop, -1):
            q, r = np.linalg.qr(tensors[k].reshape(len(tensors[k]), -1).T)
            tensors[k], tensors[k - 1] = q.T.reshape(len(r), size, -1), tensors[k - 1] @ r.T
        return stop

    centre = move(0, len(tensors) - 1)
    for depth, layer in enumerate(layers):
        for site, block in layer if depth % 2 else layer[::-1]:
            move(centre, min(max(centre, site), site + 1))
            pair = np.tensordot(tensors[site], tensors[site + 1], 1)
            pair = (block @ pair.reshape(len(pair), size**2, -1)).reshape(len(pair) * size, -1)
            squares, vectors = np.linalg.eigh(pair @ pair.conj().T)
            kept = vectors[:, squares > 1e-14 * squares[-1]][:, -bond:]
            tensors[site] = kept.reshape(-1, size, kept.shape[1])
            tensors[site + 1] = (kept.conj().T @ pair).reshape(kept.shape[1], size, -1)
            centre = site + 1
    return tensors


def _overlap(left, right):
    def extend(edge, pair):
        return np.tensordot(pair[0].conj(), np.tensordot(edge, pair[1], 1), ([0, 1], [0, 1]))

    return reduce(extend, zip(left, right, strict=True), np.ones((1, 1))).item()
