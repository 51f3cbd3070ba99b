"""Time the CP-ALS and Tucker-HOOI examples beside pyttb, from the same start.

python benchmarks/decompositions.py DATA [tensor ...]

DATA holds tensors/NAME.tns.gz. A limit on memory turns a huge dense intermediate into an error.
"""

import argparse
import resource
import sys
import time
from pathlib import Path

import numpy as np
import pyttb
from threadpoolctl import ThreadpoolController

import sparseauto as sa

sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))
from cp_als import cp_als
from tucker_hooi import tucker_hooi

TENSORS = ["umls", "nycflights13", "nyc-taxi", "fb15k-237", "mathoverflow"]
RANKS = {"CP": 16, "Tucker": 8}
BLAS = ThreadpoolController().select(user_api="blas")


def ours(method, X):
    function = cp_als if method == "CP" else tucker_hooi

    def run(start, iterations):
        # Idle BLAS threads spin, and take the cores from the kernel that comes next.
        with BLAS.limit(limits=1):
            return function(X, start, iterations)[-1]

    return run


def theirs(method, X):
    peer = pyttb.sptensor(np.stack(X.coords, axis=1).astype(np.int64), X.values[:, None].copy(), X.shape)

    def run(start, iterations):
        settings = {"stoptol": 0, "maxiters": iterations, "printitn": 0}
        if method == "CP":
            return pyttb.cp_als(peer, RANKS[method], init=pyttb.ktensor(start), **settings)[2]["fit"]
        return pyttb.tucker_als(peer, [U.shape[1] for U in start], init=start, **settings)[2]["fit"]

    return run


def measure(side, method, X, iterations):
    """Seconds an iteration and the fit, or Nones. Our kernels and layouts are made beforehand."""
    rng, rank = np.random.default_rng(0), RANKS[method]
    start = [rng.random((extent, rank if method == "CP" else min(rank, extent))) for extent in X.shape]
    run = side(method, X)
    try:
        if side is ours:
            run(start, 2)
            time.sleep(0.3)  # until the BLAS threads of pyttb's last run have gone to sleep
        began = time.perf_counter()
        fit = run(start, iterations)
    except MemoryError:
        return None, None
    return (time.perf_counter() - began) / iterations, float(fit)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("tensors", nargs="*", default=TENSORS)
    parser.add_argument("--iterations", type=int, default=3)
    parser.add_argument("--gigabytes", type=float, default=2, help="the memory allowed")
    arguments = parser.parse_args()
    resource.setrlimit(resource.RLIMIT_DATA, (int(arguments.gigabytes * 1e9),) * 2)
    # pyttb compiles too, on its first sparse MTTKRP.
    measure(theirs, "CP", sa.tensor(np.random.default_rng(0).random((20, 20, 20)), "coo"), 1)
    print("| tensor | method | ms an iteration | pyttb | speed-up | fit | pyttb's fit |")
    print("| --- | --- | ---: | ---: | ---: | ---: | ---: |")
    for name in arguments.tensors:
        X = sa.read(arguments.data / "tensors" / f"{name}.tns.gz")
        for method in RANKS:
            runs = [measure(side, method, X, arguments.iterations) for side in (ours, theirs)]
            times, fits = zip(*runs, strict=True)
            cells = ["out of memory" if taken is None else f"{taken * 1e3:.1f}" for taken in times]
            cells.append("" if None in fits else f"{times[1] / times[0]:.0f}x")
            cells += ["" if fit is None else f"{fit:.8f}" for fit in fits]
            print(f"| {name} | {method} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
