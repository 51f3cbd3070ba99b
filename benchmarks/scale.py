"""Time and memory for each entry at the paper's sizes, beside those at a tenth of the size.

Coordinates follow a power law, with the heavy ones spread at random, and come unsorted. Each size runs in
a process of its own. Memory is the peak beyond the generated coordinates and dense operands.
"""

import multiprocessing
import time
import tracemalloc
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from harness import dense_operands, seconds, table

import sparseauto as sa

WIDTH = 16
CASES = [
    ("matrix", "ij,ik,jk,jl->il", 60_000_000, (5_000_000, 5_000_000)),
    ("tensor", "ikl,lj,kj,jm->im", 100_000_000, (2_900_000, 2_100_000, 25_000_000)),
]


def skewed(rng, extent, count):
    """Degrees fall off as the rank to the power -2/3."""
    ranks = (rng.random(count, np.float32) ** 3 * extent).astype(np.int32)
    return rng.permutation(extent).astype(np.int32)[np.minimum(ranks, extent - 1)]


def measure(subscripts, entries, shape):
    rng = np.random.default_rng(0)
    values, coords = rng.random(entries, np.float32), [skewed(rng, extent, entries) for extent in shape]
    dense = dense_operands(subscripts, shape, WIDTH)
    tracemalloc.start()
    start = time.perf_counter()
    tensor = sa.tensor((values, coords), shape=shape)
    built = time.perf_counter()
    peak, held = tracemalloc.get_traced_memory()[::-1]
    tracemalloc.stop()  # it would slow the search down
    plan = sa.plan(subscripts, tensor, *dense)
    planned = time.perf_counter()
    tracemalloc.start()
    plan(tensor, *dense)
    first = time.perf_counter() - planned
    peak = max(peak, held + tracemalloc.get_traced_memory()[1])
    tracemalloc.stop()
    warm = seconds(lambda: plan(tensor, *dense))
    return np.array([(built - start) * 1e9, (planned - built + first) * 1e9, warm * 1e9, peak]) / entries


def main():
    rows = []
    for name, subscripts, entries, shape in CASES:
        found = []
        for share in (10, 1):
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                smaller = tuple(extent // share for extent in shape)
                found.append(pool.submit(measure, subscripts, entries // share, smaller).result())
            rows.append((f"{name}, {entries // share:,} entries", *(f"{x:.1f}" for x in found[-1])))
        rows.append(("ratio", *(f"{x:.2f}x" for x in found[1] / found[0])))
    table(["for each entry", "build, ns", "first call, ns", "warm call, ns", "peak, bytes"], rows)


if __name__ == "__main__":
    main()
