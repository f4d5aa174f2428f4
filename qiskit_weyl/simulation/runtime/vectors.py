"""What the engines' vector types share: loading, storing and filling an LLVM vector."""

from typing import Any

from llvmlite import ir
from numba import types

from qiskit_weyl.simulation.runtime.jit import intrinsic


def pointer(vector: ir.VectorType, target: Any, builder: Any, signature: Any, given: Any) -> Any:
    """Return a pointer to the vector that an intrinsic's first two arguments name."""
    data = target.make_array(signature.args[0])(target, builder, given[0]).data
    return builder.gep(builder.bitcast(data, vector.as_pointer()), [given[1]])


def load_and_store(kind: Any, vector: ir.VectorType) -> tuple[Any, Any]:
    """Return the intrinsics ``load(array, k)`` and ``store(array, k, value)`` for a Numba type.

    They read and write the k-th vector of a contiguous array. k must not be negative.
    """

    @intrinsic
    def load(context: Any, array: Any, index: Any) -> Any:
        def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.load(pointer(vector, target, builder, signature, arguments), align=8)

        return kind(array, types.int64), generate

    @intrinsic
    def store(context: Any, array: Any, index: Any, value: Any) -> Any:
        def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> None:
            builder.store(
                arguments[2], pointer(vector, target, builder, signature, arguments), align=8
            )

        return types.void(array, types.int64, kind), generate

    return load, store


def repeated(builder: Any, scalar: Any, count: int) -> Any:
    """Return the vector that holds a scalar ``count`` times."""
    index = ir.IntType(32)
    first = builder.insert_element(ir.VectorType(scalar.type, count)(None), scalar, index(0))
    return builder.shuffle_vector(first, first, ir.VectorType(index, count)(None))
