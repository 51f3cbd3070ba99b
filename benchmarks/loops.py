"""Whether kernels keep their speed inside a program's loops. Every figure is a ratio of times in one run.

numpy   a kernel alternating with a NumPy product, over the sum of the two alone
torch   the same with a PyTorch product
busy    a call while another process keeps one core busy, over the same call on one thread
once    one product on a CSR or CSC matrix that is seen once, over SciPy's
stream  operands whose shapes, entry counts and widths never repeat, over SciPy
warm    a warm call on an 8 by 8 CSR matrix, over SciPy's `B @ C`
"""

import argparse
import operator
import subprocess
import sys
import time
import timeit
from functools import partial

import numpy as np
import scipy.sparse as sp
from harness import optional, table

import sparseauto as sa

REST = 0.15  # seconds, for the threads of the previous contender to fall asleep
# Nodes, entries in a row, and width.
GRAPHS = [(3_000, 4, 32), (20_000, 5, 16), (20_000, 5, 64), (100_000, 10, 32)]


def graph(rows, per_row, columns=None, seed=0, dtype="float32"):
    rng, count = np.random.default_rng(seed), int(rows * per_row)
    coords = [rng.integers(extent, size=count, dtype="int32") for extent in (rows, columns or rows)]
    return sp.csr_array((rng.random(count, dtype), coords), shape=(rows, columns or rows))


def mean_seconds(*steps, budget=0.1):
    """The mean time of a round of `steps` in a loop. A median would hide the stalls that matter here."""
    for span in (budget / 3, budget):
        start, rounds = time.perf_counter(), 0
        while rounds < 2 or time.perf_counter() - start < span:
            for step in steps:
                step()
            rounds += 1
    return (time.perf_counter() - start) / rounds


def in_turns(*measures, rest=REST):
    """The median of each measure over three turns, so that a slow spell does not fall on one alone."""
    return np.median([[time.sleep(rest) or measure() for measure in measures] for _ in range(3)], axis=0)


def products():
    """Yield a name, a kernel and its dense operand."""
    for nodes, per_row, width in GRAPHS:
        B, X = graph(nodes, per_row), np.random.default_rng(0).random((nodes, width), "float32")
        yield f"{nodes:,} nodes, width {width}", partial(sa.einsum, "ij,jk->ik", B, X), X
    B, x = graph(30_000, 10, dtype="float64"), np.ones(30_000)
    yield "30,000 nodes, a vector", partial(sa.einsum, "ij,j->i", B, x), x


def alternating(multiply, wrap):
    for name, kernel, X in products():
        X = wrap(X)
        dense = partial(multiply, X.T if X.ndim > 1 else X, X)
        kernel()
        loops = [kernel], [dense], [kernel, dense]
        *apart, together = in_turns(*(partial(mean_seconds, *steps) for steps in loops))
        yield name, sum(apart), together, 1.3


def with_numpy():
    return alternating(np.matmul, np.asarray)


def with_torch():
    torch = optional("torch")
    return alternating(torch.matmul, torch.from_numpy) if torch else ()


def busy():
    cases = list(products())
    for _, kernel, _ in cases:
        kernel(), kernel(threads=1)
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as rival:
        try:
            for name, kernel, _ in cases:
                calls = partial(kernel, threads=1), kernel
                yield name, *in_turns(*(partial(mean_seconds, x, budget=0.15) for x in calls), rest=0), 1.15
        finally:
            rival.kill()


def totals(subscripts, cases):
    """SciPy's mean time and our own. Each meets each case once, and the first few are not timed."""

    def timer(product):
        for case in cases[:6]:
            product(*case)
        batches = (cases[6 + turn :: 3] for turn in range(3))

        def measure():
            batch, start = next(batches), time.perf_counter()
            for case in batch:
                product(*case)
            return (time.perf_counter() - start) / len(batch)

        return measure

    return in_turns(timer(operator.matmul), timer(partial(sa.einsum, subscripts)), rest=0.005)


def once():
    for nodes, count in [(100, 200), (2_000, 200), (20_000, 60), (200_000, 15)]:
        for format in ("csr", "csc"):
            B = graph(nodes, 8, dtype="float64").asformat(format)
            for subscripts, shape in [("ij,j->i", nodes), ("ij,jk->ik", (nodes, 8))]:
                cases = [(B.copy(), X) for X in [np.ones(shape)] for _ in range(count)]
                yield f"{format}, {nodes:,} nodes, {subscripts}", *totals(subscripts, cases), 1.0


def stream():
    rng = np.random.default_rng(0)
    for nodes in (200, 2_000):
        shapes = rng.integers(nodes // 2, 2 * nodes, (300, 2))
        matrices = [graph(rows, rng.uniform(6, 10), columns, rows) for rows, columns in shapes]
        for name, widths in [("width 16", [16] * 300), ("any width", rng.integers(8, 100, 300))]:
            cases = [(B, np.ones((B.shape[1], k), "float32")) for B, k in zip(matrices, widths, strict=True)]
            for case in cases[:100]:  # so that the general kernels are at hand
                sa.einsum("ij,jk->ik", *case)
            yield f"about {nodes:,} nodes, {name}", *totals("ij,jk->ik", cases[100:]), 1.0


def warm():
    B = graph(8, 3, dtype="float64")
    for subscripts, C in [("ij,jk->ik", np.ones((8, 8))), ("ij,j->i", np.ones(8))]:
        T = sa.tensor(B)
        names = {"einsum": sa.einsum, "plan": sa.plan(subscripts, T, C), "B": B, "C": C, "T": T}
        peer, ours, planned = (
            min(timeit.repeat(statement, globals=names, number=2000, repeat=7)) / 2000
            for statement in ("B @ C", f"einsum({subscripts!r}, B, C)", "plan(T, C)")
        )
        yield f"einsum, {subscripts}", peer, ours, 1.0
        yield f"a Plan on a Tensor, {subscripts}", peer, planned, 0.7


LOOPS = {"numpy": with_numpy, "busy": busy, "once": once, "stream": stream, "warm": warm, "torch": with_torch}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--cases", nargs="+", choices=list(LOOPS), default=list(LOOPS))
    rows = [
        (loop, name, f"{peer * 1e6:,.1f}", f"{ours * 1e6:,.1f}", f"{ours / peer:.2f}x", f"{most}x")
        for loop in parser.parse_args().cases
        for name, peer, ours, most in LOOPS[loop]()
    ]
    table(["loop", "case", "reference (µs)", "ours (µs)", "ratio", "at most"], rows)


if __name__ == "__main__":
    main()
