"""What a call costs beside its kernel, and what threads bring.

first    a first call in a new process with an empty cache, over the compiler's time for tuned.c
threads  one thread's time over all threads', on compute-bound cases
planning seconds to search and compile long chains of sparse and dense matrices
leaks    growth of resident memory over a million calls
"""

import multiprocessing
import os
import resource
import subprocess
import tempfile
import time
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from harness import REFERENCE_KERNELS, arguments, csr, dense_operands, files, race, table

import sparseauto as sa


def timed(run):
    start = time.perf_counter()
    run()
    return time.perf_counter() - start


def in_new_process(function, *arguments):
    """With an empty cache."""
    with (
        tempfile.TemporaryDirectory() as cache,
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
    ):
        return pool.submit(_with_cache, cache, function, *arguments).result()


def _with_cache(cache, function, *arguments):
    os.environ["SPARSEAUTO_CACHE_DIR"] = cache
    return function(*arguments)


def first_call(subscripts, coo):
    operand = csr(coo) if coo.ndim == 2 else sa.tensor(coo.astype("float32"))
    dense = dense_operands(subscripts, coo.shape, 64 if coo.ndim == 2 else 32)
    return timed(partial(sa.einsum, subscripts, operand, *dense))


def compile_tuned():
    flags = "-O3 -march=native -fopenmp -fassociative-math -fno-signed-zeros -fno-trapping-math -shared -fPIC"
    flags += " -DREAL=float -DW=64 -DPREFETCH=0"
    source = Path(__file__).with_name("yardstick") / "tuned.c"
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["cc", *flags.split(), source, "-o", f"{folder}/tuned.so"], check=True)


def first(args):
    """The machine's speed drifts, so tuned.c is compiled beside every first call."""
    times = defaultdict(list)
    for _, coo in files(args, "matrices", "tensors"):
        for kernel, subscripts in REFERENCE_KERNELS.items():
            if subscripts.index(",") == coo.ndim:
                own = in_new_process(first_call, subscripts, coo)
                times[kernel].append((own, own / timed(compile_tuned)))
    rows = []
    for kernel in filter(times.get, REFERENCE_KERNELS):
        (own, share), worst = np.median(times[kernel], axis=0), np.max(times[kernel], axis=0)[1]
        rows.append((kernel, f"{own:.2f} s", f"{share:.2f}", f"{worst:.2f}"))
    table(["first call", "median", "over the compilation of tuned.c", "worst"], rows)


def threads(_):
    rng, rows = np.random.default_rng(0), []
    even = sp.random_array((20_000, 1000), density=0.02, rng=rng)
    light = sp.random_array((100, 20_000), density=0.02, rng=rng)
    cases = {
        "even rows": ("ij,jk,kl->il", even, 128),
        "the last row holds a third": ("ij,jk,jl->ikl", sp.vstack([light, np.ones((1, 20_000))]), 64),
        "outer extent 1": ("ijk,jl,km->ilm", sp.random_array((1, 30_000, 1000), density=0.01, rng=rng), 64),
        "a reduction across threads": (
            "ijk,il,jm,kn->lmn",
            sp.random_array((500, 500, 500), density=0.002, rng=rng),
            32,
        ),
    }
    for name, (subscripts, coo, width) in cases.items():
        operands = [csr(coo) if coo.ndim == 2 else sa.tensor(coo.astype("float32"))]
        operands += dense_operands(subscripts, coo.shape, width)
        one, every = race([partial(sa.einsum, subscripts, *operands, threads=n) for n in (1, None)], 9, 0.05)
        rows.append((name, f"`{subscripts}`", f"{one * 1e3:.1f} ms", f"{one / every:.2f}x"))
    table(["case", "expression", "one thread", f"speed-up on {os.cpu_count()}"], rows)


def plan_chain(count, sparse_every):
    rng = np.random.default_rng(0)
    matrices = [
        rng.random((600, 600))
        if n % sparse_every
        else sp.random_array((600, 600), density=0.003, rng=rng).tocsr()
        for n in range(count)
    ]
    return timed(
        partial(sa.plan, *(x for n, matrix in enumerate(matrices) for x in (matrix, [n, n + 1])), [0, count])
    )


def planning(_):
    rows = [(n, *(f"{in_new_process(plan_chain, n, every):.1f} s" for every in (1, 3))) for n in (12, 30)]
    table(["operands", "all sparse", "a third sparse"], rows)


def leaks(_):
    B, C = sp.random_array((8, 8), density=0.3, format="csr", rng=0), np.ones((8, 8))

    def resident_after(calls):
        for _ in range(calls // 20):
            for _ in range(19):
                sa.einsum("ij,jk->ik", B, C)
            sa.einsum("ij,jk->ik", B, B)
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss

    before = resident_after(10_000)
    print(f"a million calls add {resident_after(1_000_000) - before} KiB to the peak resident memory")


CASES = {case.__name__: case for case in (leaks, first, threads, planning)}

if __name__ == "__main__":
    args = arguments(__doc__, CASES)
    for case in args.cases:
        CASES[case](args)
        print()
