"""Time reading files and building tensors, as ratios to NumPy and SciPy in the same run.

python benchmarks/files.py [--entries N] [tns] [mtx] [build]
"""

import argparse
import gzip
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse

import sparseauto as sa


def seconds(function, repeats):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def skewed_entries(shape, count):
    """Unsorted entries, in which low coordinates are far more frequent than high ones."""
    rng = np.random.default_rng(0)
    return rng.random(count), [(rng.random(count) ** 2 * extent).astype(np.int32) for extent in shape]


def compare(label, path, peers, repeats):
    ours = seconds(lambda: sa.read(path), repeats)
    ratios = [f"{seconds(peer, repeats) / ours:.2f}x as fast as {name}" for name, peer in peers.items()]
    print(f"{label}: {ours:.2f} s, {', '.join(ratios)}")


def tns(folder, entries, repeats):
    path = folder / "tensor.tns"
    sa.write(path, skewed_entries((12_000, 9_000, 29_000), entries))
    compare(".tns", path, {"numpy.loadtxt": lambda: np.loadtxt(path)}, repeats)


def mtx(folder, entries, repeats):
    path = folder / "matrix.mtx"
    values, coords = skewed_entries((entries // 20,) * 2, entries)
    matrix = scipy.sparse.coo_array((values, tuple(coords)))
    peers = {"mmread": lambda: scipy.io.mmread(path), "mmread + tocsr": lambda: scipy.io.mmread(path).tocsr()}
    for label, stored, symmetry in [
        ("by rows", matrix.tocsr(), "general"),
        ("symmetric", scipy.sparse.tril(matrix).tocsc(), "symmetric"),
        ("unsorted", matrix, "general"),
        ("by columns", matrix.tocsc(), "general"),
    ]:
        scipy.io.mmwrite(path, stored, symmetry=symmetry)
        compare(f".mtx {label}", path, peers, repeats)
    packed = folder / "matrix.mtx.gz"
    packed.write_bytes(gzip.compress(path.read_bytes(), compresslevel=1))
    compare(".mtx.gz", packed, {"mmread": lambda: scipy.io.mmread(packed)}, repeats)


def build(folder, entries, repeats):
    for shape in [(3_000_000,) * 2, (12_000, 9_000, 29_000)]:
        for count in (entries // 10, entries):
            pair = skewed_entries(shape, count)
            tracemalloc.start()
            taken = seconds(lambda pair=pair, shape=shape: sa.tensor(pair, shape=shape), repeats)
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            print(f"{shape}, {count:,} entries: {taken / count * 1e9:.0f} ns, {peak / count:.0f} bytes each")


def main():
    cases = {"tns": tns, "mtx": mtx, "build": build}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(cases)}; by default all")
    parser.add_argument("--entries", type=int, default=10_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        for name in arguments.cases or cases:
            cases[name](Path(folder), arguments.entries, arguments.repeats)


if __name__ == "__main__":
    main()
