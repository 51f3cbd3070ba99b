"""From a program as it was written to flat statements, each of which is one product under one reduction.

    program ─expand─▶ one operation for each definition ─split─▶ statements ─contract─▶ smaller statements

Together these build the direct plan: what an expert would write without a search. Every inner sum is
computed only at the stored positions that use it, and what depends on fewer indices is computed once.
"""
