"""The stored types of the largest kernels. Run this module to write them again."""

import json
import subprocess
import sys
from unittest.mock import patch

import numba
import pytest
from qiskit.circuit.library import real_amplitudes

from qiskit_weyl import WeylEstimator
from qiskit_weyl.simulation.runtime import alongside, cache, jit

USES = {
    alongside.PROPAGATION: ("qiskit_weyl.simulation.sparse.propagator.advance", {"cutoff": 0.01}),
    alongside.SAMPLING: ("qiskit_weyl.simulation.sampler.qubit_walker.walk", {"samples": 10_000}),
}


def types_in_use(kernel):
    caller, options = USES[kernel]
    with patch(caller, wraps=alongside.named(kernel)) as spy:
        WeylEstimator(**options).run([(real_amplitudes(3), "ZZZ", [0.3] * 12)]).result()
    return tuple(map(numba.typeof, spy.call_args.args))


@pytest.mark.parametrize("kernel", USES)
def test_the_stored_types_are_those_in_use(kernel):
    assert alongside.signature(kernel) == types_in_use(kernel), (
        "Run python -m tests.simulation.test_signatures"
    )


@pytest.mark.parametrize("succeeds", [True, False])
def test_a_kernel_waits_for_the_process_that_compiles_it(tmp_path, monkeypatch, succeeds):
    source = "from qiskit_weyl.simulation.runtime.jit import kernel\n@kernel\ndef twice(x):\n"
    module = f"expected_{succeeds}"
    (tmp_path / f"{module}.py").write_text(f"{source}    return 2 * x\n")
    monkeypatch.syspath_prepend(tmp_path)
    twice = alongside.named(f"{module}.twice")
    assert isinstance(twice._cache, cache.KernelCache)
    assert not jit.is_compiled(twice)
    code = f"import sys; sys.path[:0] = {sys.path}; import {module}; {module}.twice(1)"
    with subprocess.Popen([sys.executable, "-c", code if succeeds else "exit(1)"]) as process:
        twice._cache.expect((numba.int64,), process)
        assert twice(4) == 8
    assert twice.stats.cache_hits.total() == succeeds


if __name__ == "__main__":
    stored = {name: list(map(alongside.described, types_in_use(name))) for name in USES}
    lines = (f"  {json.dumps(name)}: {json.dumps(kinds)}" for name, kinds in stored.items())
    alongside.SIGNATURES.write_text("{\n" + ",\n".join(lines) + "\n}\n")
