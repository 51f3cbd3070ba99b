"""What the benchmarks share: the data, the peers, timing and tables."""

import argparse
import importlib
import os
import statistics
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import scipy.sparse as sp

import sparseauto as sa

warnings.filterwarnings("ignore", "Sparse")
for runtime in Path(sys.prefix, "lib").glob("libmkl_rt.so*"):
    os.environ.setdefault("MKL_RT", str(runtime))

REFERENCE_KERNELS = {
    "sddmm_spmm": "ij,ik,jk,jl->il",
    "sddmm_spmm_gemm": "ij,ik,jk,jl,lm->im",
    "spmmh_gemm": "ij,jk,jk,kl->il",
    "spmm_gemm": "ij,jk,kl->il",
    "ttmc": "ijk,il,jm,kn->lmn",
    "spttm_ttm": "ijk,jl,km->ilm",
    "spttm_spttm": "ijk,kl,lm->ijm",
    "mttkrp_gemm": "ikl,lj,kj,jm->im",
}


def optional(name):
    try:
        return importlib.import_module(name)
    except ImportError:
        print(f"{name} is not installed and takes no part", file=sys.stderr)
        return None


def arguments(description, cases=()):
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path, help="a folder with matrices/*.mtx.gz and tensors/*.tns.gz")
    parser.add_argument("--files", nargs="+", help="names without suffix; all by default")
    parser.add_argument("--cases", nargs="+", choices=list(cases), default=list(cases))
    return parser.parse_args()


def files(args, *kinds):
    """The name and pattern of each chosen file, with seeded values in [0.5, 1.5)."""
    for path in sorted(path for kind in kinds for path in (args.data / kind).iterdir()):
        name = path.name.split(".")[0]
        if not args.files or name in args.files:
            tensor = sa.read(path)
            values = np.random.default_rng(0).random(tensor.nnz) + 0.5
            yield name, sp.coo_array((values, tensor.coords), shape=tensor.shape)


def csr(matrix, dtype="float32"):
    """Sorted, with the 32-bit indices that every peer prefers."""
    matrix = sp.csr_array(matrix).astype(dtype)
    matrix.sum_duplicates()
    parts = matrix.data, matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    return sp.csr_array(parts, shape=matrix.shape)


def dense_operands(subscripts, shape, widths, dtype="float32"):
    """Seeded arrays for all operands but the first, which has `shape`. `widths` is a number or a dict."""
    sparse, *dense = subscripts.split("->")[0].split(",")
    extents = dict(zip(sparse, shape, strict=True))
    width = widths.get if isinstance(widths, dict) else lambda index: widths
    rng = np.random.default_rng(1)
    return [rng.random([extents.get(x) or width(x) for x in term], dtype) for term in dense]


def seconds(run, budget=0.1, rest=0.12):
    """The median of a burst of calls, once the previous contender's threads have gone to sleep."""
    time.sleep(rest)
    samples = []
    while len(samples) < 3 or (len(samples) < 101 and sum(samples) < budget):
        start = time.perf_counter()
        run()
        samples.append(time.perf_counter() - start)
        if samples[-1] > 2:
            break
    return statistics.median(samples)


def race(runs, rounds=3, budget=0.01):
    """The best median of each of `runs`, which take turns. For kernels that share one thread pool."""
    return np.min([[seconds(run, budget, rest=0) for run in runs] for _ in range(rounds)], axis=0)


def table(header, rows):
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |")


def summary(ratios, title):
    """A table of the geometric mean and the worst of each group of {case: ratio}."""
    everything = {f"{group}, {case}": ratio for group in ratios for case, ratio in ratios[group].items()}
    rows = [
        (group, len(found), f"{statistics.geometric_mean(found.values()):.2f}x", _worst(found))
        for group, found in {**ratios, "**all**": everything}.items()
        if found
    ]
    table([title, "cases", "geometric mean", "worst"], rows)


def _worst(ratios):
    case = min(ratios, key=ratios.get)
    return f"{ratios[case]:.2f}x ({case})"
