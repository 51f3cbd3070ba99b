"""The cost model's constants, in processor cycles unless they say otherwise.

benchmarks/fit.py fits those of loops and of memory. Vector width, registers and cache sizes are detected.
"""

HERTZ = 2.8e9

# Arithmetic and loads, for a 32-byte vector or less; a 64-byte vector takes twice as long.
OPERATION = 0.5
LOAD = 0.4
BROADCAST = 0.9  # a scalar loaded into every lane
VECTOR_LOAD = 0.42
STORE = 0.9
UPDATE = 0.43  # more, to add to what is stored
LOAD_OVERLAP = 0.95  # the share of the lesser of arithmetic and loads that the other hides
MISS_OVERLAP = 0.14  # the same, of those two together and cache misses
LOAD_SHARE = 0.7  # of the loads saved by a copy, those that were not hidden
LATENCY = 4.0  # of one addition to a sum
LANE = 1.0  # operations that move a scalar into a vector for a function, and out again
FOLD = 1.2  # operations that halve the lanes of a sum
SPLIT_LOAD = 0.47  # extra loads for each load of a row that straddles cache lines

# Loops.
STEP = 1.1
ENTRY = 1.7
MISPREDICTION = 23.0
LEARNED = 12_000  # fibres; the processor half remembers the lengths of this many from the call before

# A matrix in slices: for each row, and the share of the plain loop's cycles that its entries still take.
SLICED_ROW, SLICED_SHARE = 3.0, 0.6

# Each byte that comes from beyond the first, the second and the last cache.
BYTE_FROM_L2 = 0.047
BYTE_FROM_L3 = 0.013
BYTE_FROM_MEMORY = 0.096
BYTE_FROM_PEER = 0.13  # a byte that another thread has just written
STREAMED = 0.49  # in order, over the cost of bytes that are gathered
WRITE_MISS = 1.3  # over the cost of a miss in reading
SPLIT_MISS = 0.76  # extra lines for each row that straddles them
COPY = 4.1  # over the cost of streaming the bytes once
SPARE = 0.044  # to zero a byte of a thread's own copy and add it to the target, beside its misses
ALLOCATION = 0.016  # for each byte of a whole tensor: some calls get pages that were never touched
TRANSPOSITION = 1.0  # for each element
LINE = 64

# Finding a coordinate in a fibre.
MAP_LOOKUP = 3.0
MERGE_STEP = 10.0

# Assembling a pattern: for each product, and for each entry of the result.
TABLE_TOUCH, TABLE_ENTRY = 3.0, 16.0
HASHED_TOUCH = 25.0
HASHED_ENTRY = 60.0  # for each doubling of the entries that are sorted together
APPENDED_ENTRY = 4.0
COUNTING_PASS = 1.6  # both passes, over the one that computes values

CLUSTERED = 0.75  # how far the locality of a factor makes products fall on the same entries

# Changing a sparse operand's layout, for each entry and mode, and the share of it charged to one call.
CONVERSION, MATRIX_CONVERSION = 30.0, 10.0
KEPT_SHARE, REBUILT_SHARE = 0.002, 0.1

# Starting a stage, waking its threads, and a step in Python, whose code a stage has pushed out of the caches.
STAGE = 600.0
FORK = 9_000.0
PYTHON_STEP = 36_000.0
