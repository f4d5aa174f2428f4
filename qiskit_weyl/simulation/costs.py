"""The nominal costs by which engines are chosen, in nanoseconds on one core.

They are constants, not measurements, so that the same input gives the same result on a busy
machine. Each is the rough time of one unit of work in the benchmarks. They decide how long a result
takes and which engine gives it, and never enter an error bar.
"""

# The dense engine: an entry of the vector in a step, a step, and a contraction.
DENSE_ENTRY, DENSE_STEP, DENSE_CALL = 1.8, 400.0, 1.5e4
# The same in vector instructions: an entry in a step, a step with its share of the planning, and a
# step for one of many sets of angles.
TILED_ENTRY, TILED_STEP, ROW_STEP = 0.2, 4e3, 200.0
# A statevector's amplitude: multiplied, copied to a tile and back, and measured.
PURE_PRODUCT, PURE_COPY, PURE_MEASUREMENT = 0.2, 3.5, 1.0
# A statevector: a step, a pass over the vector, and a contraction.
PURE_STEP, PURE_PASS, PURE_CALL = 3e3, 1e4, 1.5e5
# Finding the best order of the steps for one string.
PLANNING = 2e4

# The sparse engine: a step, a string in a step, a string that branches, and one put in a shard.
SPARSE_STEP, SPARSE_STRING, SPARSE_BRANCHING, SPARSE_SHARDING = 40.0, 0.4, 25.0, 10.0
# The least that a whole run takes for each term that it holds at its largest.
SPARSE_TERM = 100.0
# Fusing, ordering and analysing a step for the sparse engine.
SPARSE_SETUP = 5e4
# Recording a tape: a step, a term in a step, and a branch. They are divided by REVERSE_MODE.
TAPE_STEP, TAPE_TERM, TAPE_BRANCH = 100.0, 0.7, 5.0
# A gradient in reverse mode takes about this many times as long as the value.
REVERSE_MODE = 4.0

# A tensor network: the update of a bond, a multiplication and an entry in it, and the eigenvectors
# of an n × n matrix, for each n^2.5.
NETWORK_UPDATE, NETWORK_PRODUCT, NETWORK_ENTRY, NETWORK_EIGENVECTOR = 8e4, 0.05, 4.0, 6.0

# A path of the qubit sampler: the path, a site of a step, a move of the bit planes, and a step
# that is too irregular for bit planes.
QUBIT_PATH, QUBIT_SITE, QUBIT_MOVE, QUBIT_IRREGULAR_STEP = 8.0, 0.025, 0.035, 8.0
# A path of the general sampler: the path, a step, a site of a step, and a term of an evolution.
GENERAL_PATH, GENERAL_STEP, GENERAL_SITE, GENERAL_TERM = 40.0, 4.0, 0.7, 12.0

# A dense qudit vector: a product with a local matrix, an entry in it, and a multiplication.
QUDIT_PRODUCT, QUDIT_ENTRY, QUDIT_FLOP = 4e4, 20.0, 0.4
# A sparse qudit sum: a step, a string in a step, and a string in a step that can merge strings.
QUDIT_STEP, QUDIT_STRING, QUDIT_MERGE = 2e4, 25.0, 1000.0

# Plain NumPy, before any kernel is compiled: an entry of the vector in a product, an operation,
# and the most that a first job may take in that way.
NUMPY_ENTRY, NUMPY_STEP, NUMPY_JOB = 4.0, 5e4, 2.5e9

# What the estimator spends on a value, besides its engine.
VALUE = 1e5

# A job below this is run at once, since waking another thread would double its time.
BRIEF_JOB = 3e6
# For each string: a contraction below the first is not worth a trial of the sparse engine, and
# one below the second is preferred to any approximation.
INSTANT_CONTRACTION, QUICK_CONTRACTION = 3e6, 2e7
# An untruncated sum gets this long, if the total that it belongs to cannot be exact anyway.
BRIEF_SUM = 1e6
# Sampling below this is preferred to truncation, for being unbiased.
QUICK_SAMPLING = 3e8
# Sampling below this is not worth replacing by an exact sum over qudit strings.
QUICK_QUDIT_SAMPLING = 5e8
# A task below the first stays on the caller's thread. An executor gets batches of at least the
# second, since handing out one takes the third.
THREAD_TASK, EXECUTOR_TASK, EXECUTOR_OVERHEAD = 1e5, 5e7, 4e6

# Parameter sets below the first each are contracted together, in tasks of about the second.
BATCHED_ROW, BATCH_TASK = 1e8, 2e7

# Counts. Up to this many qubits, the whole distribution costs less than a call to Aer.
COUNTS_DENSE_QUBITS = 7
# One noisy shot of Aer on n qubits costs as much as this many times 2ⁿ entries of a density matrix.
COUNTS_SHOT = 8
# Up to this many qubits, one statevector is a safer choice than a sum of Pauli strings.
COUNTS_PURE_QUBITS = 20
