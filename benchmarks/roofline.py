"""Each reference kernel as a share of this machine's roofline, measured in the same run, in float32.

A kernel's roof is the longer of two times: its schedule's multiply-adds at the peak rate, and its operands
and result, once each, at the bandwidth that a triad of that size reaches. Writes build/roofline.png.
"""

import ctypes
import statistics
import subprocess
import tempfile
from collections import defaultdict
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from harness import REFERENCE_KERNELS, arguments, csr, dense_operands, files, race, table

import sparseauto as sa
from sparseauto.machine import default_threads, host

PEAKS = """
typedef float vec __attribute__((vector_size(BYTES)));
float sink;
void multiply_add(long rounds) {
#pragma omp parallel
  {
    vec sums[12], x = (vec){0} + sink + 1e-9f;
    for (int n = 0; n < 12; n++) sums[n] = x * (float)n;
    for (long round = 0; round < rounds; round++)
      _Pragma("GCC unroll 12") for (int n = 0; n < 12; n++) sums[n] = sums[n] * x + x;
    for (int n = 0; n < 12; n++) for (int lane = 0; lane < BYTES / 4; lane++) sink += sums[n][lane];
  }
}
void triad(float *a, const float *b, const float *c, long count) {
#pragma omp parallel for simd
  for (long n = 0; n < count; n++) a[n] = b[n] + 3 * c[n];
}
"""
ROUNDS = 2_000_000


def build(folder):
    command = ["cc", "-O2", "-march=native", "-ffp-contract=fast", "-fopenmp", "-shared", "-fPIC", "-xc", "-"]
    subprocess.run(
        [*command, f"-DBYTES={host().vector_bytes}", "-o", f"{folder}/p.so"],
        input=PEAKS,
        text=True,
        check=True,
    )
    return ctypes.CDLL(f"{folder}/p.so")


def triad(peaks, size):
    arrays = np.ones((3, size // 12), np.float32)
    pointers = [ctypes.c_void_p(row.ctypes.data) for row in arrays]
    return lambda: peaks.triad(*pointers, ctypes.c_long(arrays.shape[1]))


def size_of(x):
    return x.nbytes if isinstance(x, np.ndarray) else 4 * x.nnz


def plot(points, rate, bandwidth):
    figure, axes = plt.subplots(figsize=(7.5, 4.2), layout="constrained")
    intensity = np.geomspace(0.2, 300, 200)
    axes.loglog(
        intensity, np.minimum(rate, bandwidth * intensity) / 1e9, "k", lw=1, label="roof, from memory"
    )
    for kernel, found in points.items():
        axes.scatter(*np.array(found)[:, :2].T, s=18, label=kernel)
    axes.set(
        xlabel="multiply-adds for each byte of operands and result", ylabel="billion multiply-adds a second"
    )
    axes.legend(fontsize=8, loc="lower right")
    (folder := Path(__file__).parents[1] / "build").mkdir(exist_ok=True)
    figure.savefig(folder / "roofline.png", dpi=100)


def main(folder):
    args, peaks, points = arguments(__doc__, REFERENCE_KERNELS), build(folder), defaultdict(list)
    work = ROUNDS * 12 * host().vector_bytes // 4 * default_threads()
    spin, stream = race([partial(peaks.multiply_add, ctypes.c_long(ROUNDS)), triad(peaks, 2**30)], 5)
    rate, bandwidth = work / spin, 2**30 / stream
    for _, coo in files(args, "matrices", "tensors"):
        for kernel in (kernel for kernel in args.cases if REFERENCE_KERNELS[kernel].index(",") == coo.ndim):
            operands = [csr(coo) if coo.ndim == 2 else sa.tensor(coo.astype("float32"))]
            operands += dense_operands(REFERENCE_KERNELS[kernel], coo.shape, 64 if coo.ndim == 2 else 32)
            plan = sa.plan(REFERENCE_KERNELS[kernel], *operands)
            size = sum(map(size_of, [*operands, plan(*operands)])) + 4 * coo.nnz
            own, moving = race([partial(plan, *operands), triad(peaks, size)])
            count = plan.cost.iterations
            points[kernel].append((count / size, count / own / 1e9, max(count / rate, moving) / own))
    print(f"peak: {rate / 1e9:.0f} billion multiply-adds a second; memory: {bandwidth / 1e9:.0f} GB/s\n")
    shares = {kernel: [share for *_, share in found] for kernel, found in points.items()}
    rows = [(k, f"{statistics.median(s):.0%}", f"{min(s):.0%}", f"{max(s):.0%}") for k, s in shares.items()]
    table(["share of the roof", "median", "least", "most"], rows)
    plot(points, rate, bandwidth)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(scratch)
