"""`sparseauto.jit`: find programs in a running function that was written for NumPy and SciPy.

A copy of the function's bytecode shows each operation to a hook (`instrumentation`, `hooks`). An operation
that has a formula (`catalogue`, `translation`) is put off (`trace`). When a value is needed, the operations
that wait are split into programs (`grouping`), which are written out and run (`fused`).
"""
