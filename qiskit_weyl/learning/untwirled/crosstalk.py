"""What crosstalk does to the outcomes of two neighbouring blocks, without a joint state.

An edge has Pauli errors PQ at the rates λ and a rotation exp(−iθ ZZ/2). On its own, a block feels:

- the errors P, exactly;
- at first order in θ, a rotation about Z by θ⟨Z⟩ of its neighbour, as in a mean field;
- at second order, Z errors at the rate θ²/4, and terms that pair two different steps. One block of
  every edge is twirled, so those have random signs: they add to the spread and not to the bias.

The covariance of a parity of each block follows from each one's response to an error at one step.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import hadamard
from scipy.special import exprel

from qiskit_weyl.algebra.generators import error_generator
from qiskit_weyl.algebra.paulis import LETTERS
from qiskit_weyl.algebra.transfer import embed
from qiskit_weyl.learning.untwirled.outcomes import Linearized, Prediction, completed

#: The errors on an edge: the rotation, and then the Pauli errors by their two letters.
EDGE_ERRORS = [("rotation", "ZZ"), *(("pauli", q + p) for p in LETTERS[1:] for q in LETTERS[1:])]

_Z = LETTERS.index("Z")
# The map ρ → (Zρ + ρZ)/2. With a Z rotation on the other qubit, it generates a ZZ rotation.
_TIMES_Z = np.array([[0.0, 0, 1, 0], [0, 0, 0, 0], [1, 0, 0, 0], [0, 0, 0, 0]])


class Response(NamedTuple):
    """How a block's outcomes change with an operation on one qubit, by sequence and step.

    Attributes:
        to_paulis: The derivatives by the rates of X, Z and Y, along a last axis.
        to_rotation: The derivative by the angle of a Z rotation.
        to_z: The covariance of each outcome with the qubit's Z at that step.
        mean_z: The mean of that Z.
    """

    to_paulis: NDArray
    to_rotation: NDArray
    to_z: NDArray
    mean_z: NDArray


def response(prediction: Prediction, site: int) -> Response:
    """Return the response of a block to one of its qubits, just after each of its gates."""
    duals, states = prediction.duals, prediction.states
    moved = np.tensordot(states, _operations(site, states.shape[-1].bit_length() // 2), (2, 2))
    mean_z = states[..., _Z << 2 * site]
    moved[:, :, -1] -= mean_z[..., None] * states
    changes = completed(duals @ moved.swapaxes(-1, -2), 0, axis=2)
    return Response(changes[..., :3], changes[..., 3], changes[..., 4], mean_z)


def with_marginal(
    gates: Linearized, site: int, end: int, values: NDArray, columns: NDArray[np.intp]
) -> Linearized:
    """Follow a block's gates by the Pauli errors that its ``site``, one end of an edge, feels."""
    width = gates.values.shape[-1].bit_length() // 2
    # The diagonals of the generators of X, Z and Y, and the end's letter in each error of the edge.
    letters = _operations(site, width)[:3].diagonal(axis1=1, axis2=2)
    own = letters[np.arange(9) % 3 if end else np.arange(9) // 3]
    angle, rates, z_error = values[0], values[1:], letters[_Z - 1]
    factors = np.exp(rates @ own + angle**2 / 4 * z_error)[:, None]
    noisy = factors * gates.values
    slopes = np.vstack([angle / 2 * z_error, own])[:, None, :, None] * noisy
    return Linearized(
        noisy, np.vstack([factors * gates.slopes, slopes]), np.concatenate([gates.columns, columns])
    )


def mean_field(own: Response, other: Response) -> NDArray:
    """Return the derivative of a block's outcomes by the angle of an edge."""
    return np.einsum("nto,nt->no", own.to_rotation, other.mean_z)


def parities(outcomes: int) -> NDArray:
    """Return the value of each parity but the empty one, as a row by outcome."""
    return hadamard(outcomes)[1:].astype(float)


def covariances(
    first: Response, second: Response, means: NDArray, values: NDArray
) -> tuple[NDArray, NDArray]:
    """Return the covariance of each parity of one block with each of another, and its derivatives.

    At first order it is s = Σ λ_PQ Σ_t r_P(t) r_Q(t), with the responses r. Along a single Pauli
    path, which is where a twirled sequence has its signal, this sums to m (exp(s/m) − 1), where m
    is the product of the two parities' ``means``.
    """
    rows = [parities(each.to_rotation.shape[-1]) for each in (first, second)]

    def summed(left: NDArray, right: NDArray) -> NDArray:
        left, right = (
            np.tensordot(each, own, (2, 1)).reshape(*each.shape[:2], each.shape[3] * len(own))
            for each, own in zip((left, right), rows, strict=True)
        )
        return left.swapaxes(1, 2) @ right

    count, angle, sizes = len(means), values[0], means.shape[1:]
    by_rate = summed(first.to_paulis, second.to_paulis).reshape(count, 3, sizes[0], 3, sizes[1])
    by_rate = by_rate.transpose(0, 2, 4, 1, 3).reshape(*means.shape, 9)
    by_angle = summed(first.to_rotation[..., None], second.to_z[..., None])
    by_angle += summed(first.to_z[..., None], second.to_rotation[..., None])
    by_zz = by_rate[..., 4 * (_Z - 1)]
    linear = by_rate @ values[1:] + angle**2 / 4 * by_zz
    # Without a signal there is no such path, and the first order has to do.
    exponent = np.divide(linear, means, out=np.zeros_like(means), where=np.abs(means) > 0.02)
    exponent = exponent.clip(-2, 2)
    growth = np.exp(exponent)
    slopes = [(by_angle + growth * angle / 2 * by_zz)[..., None], growth[..., None] * by_rate]
    return linear * exprel(exponent) + angle * by_angle, np.concatenate(slopes, axis=-1)


@cache
def _operations(site: int, width: int) -> NDArray:
    """Return the generators of X, Z and Y errors and of a Z rotation, and the product with Z."""
    errors = [error_generator("pauli", letter) for letter in LETTERS[1:]]
    return np.array(
        [embed(m, [site], width) for m in (*errors, error_generator("rotation", "Z"), _TIMES_Z)]
    )
