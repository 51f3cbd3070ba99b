"""The cost model's constants, in processor cycles unless they say otherwise.

They were fitted to benchmarks/regret.py. Vector width, registers and cache sizes are detected.
"""

HERTZ = 3.3e9

# Arithmetic and loads, for a 32-byte vector or less; a 64-byte vector takes twice as long.
OPERATION = 0.5
LOAD = 0.5
STORE = 1.0
LATENCY = 4.0  # of one addition to a sum
FUNCTION = 16  # operations in exp, log and the like
FOLD = 3  # operations that halve the lanes of a sum
SPLIT_LOAD = 0.8  # extra loads for each load of a row that straddles cache lines

# Loops.
STEP = 0.7
ENTRY = 2.0
MISPREDICTION = 12.0

# Each byte that comes from beyond the first, the second and the last cache.
BYTE_FROM_L2 = 0.02
BYTE_FROM_L3 = 0.03
BYTE_FROM_MEMORY = 0.15
LINE = 64

# Finding a coordinate in a fibre.
MAP_LOOKUP = 3.0
MERGE_STEP = 10.0

# Assembling a pattern: for each product, and for each entry of the result.
TABLE_TOUCH, TABLE_ENTRY = 3.0, 16.0
HASHED_TOUCH, HASHED_ENTRY = 25.0, 120.0
APPENDED_ENTRY = 4.0
COUNTING_PASS = 1.6  # both passes, over the one that computes values

# Changing a sparse operand's layout, for each entry and mode, and the share of it charged to one call.
CONVERSION = 30.0
KEPT_SHARE, REBUILT_SHARE = 0.002, 0.1

# Starting a stage from Python, and waking its threads.
STAGE = 10_000.0
FORK = 12_000.0
