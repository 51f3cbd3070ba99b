"""Train the GCN and attention examples beside the same models in torch.sparse.

python benchmarks/training.py DATA [graph ...]

DATA holds matrices/NAME.mtx.gz. Each run has a process of its own, so that its peak memory is its own.
It needs Linux with glibc.
"""

import argparse
import ctypes
import multiprocessing
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import torch

import sparseauto as sa
from sparseauto.runtime import buffers

sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))
from attention import Attention
from gcn import GCN, adjacency

GRAPHS = ["pubmed", "email-Enron", "blogcatalog"]
FEATURES, HIDDEN, CLASSES = 64, 64, 16
# PyTorch has two kernels for a CSR matrix times a dense one, and each is the faster somewhere.
PRODUCTS = {"mm": torch.sparse.mm, "reduce": lambda matrix, x: torch.sparse.mm(matrix, x, "sum")}
M_MMAP_THRESHOLD = -3

warnings.filterwarnings("ignore", "Sparse")


def gcn_in_torch(model, graph, product):
    # The best order: the first product needs no gradient, and the second is narrow.
    return lambda x: product(graph, (product(graph, x) @ model.first).relu_() @ model.second)


def attention_in_torch(model, graph, product):
    edges = graph.to_sparse_coo().indices()

    def forward(x):
        h = x @ model.weight
        scores = (h @ model.query).index_select(0, edges[0]) + (h @ model.key).index_select(0, edges[1])
        scores = torch.nn.functional.leaky_relu(scores)
        matrix = torch.sparse_coo_tensor(edges, scores, graph.shape, is_coalesced=True)
        return product(torch.sparse.softmax(matrix, 1).to_sparse_csr(), h)

    return forward


def status():
    """This process's sizes, in bytes."""
    lines = map(str.split, Path("/proc/self/status").read_text().splitlines())
    return {words[0].rstrip(":"): int(words[1]) * 1024 for words in lines if words[-1] == "kB"}


def training(kind, side, arrays):
    """A function that takes one step, and returns the seconds for forward plus backward, and the loss."""
    torch.manual_seed(0)
    nodes = len(arrays[0]) - 1
    graph = torch.sparse_csr_tensor(*map(torch.from_numpy, arrays), (nodes, nodes))
    x, labels = torch.randn(nodes, FEATURES), torch.randint(CLASSES, (nodes,))
    model = GCN(FEATURES, HIDDEN, CLASSES) if kind == "GCN" else Attention(FEATURES, CLASSES)
    in_torch = gcn_in_torch if kind == "GCN" else attention_in_torch
    forward = in_torch(model, graph, PRODUCTS[side]) if side in PRODUCTS else partial(model, graph)
    optimizer = torch.optim.SGD(model.parameters(), lr=0.5)

    def step():
        optimizer.zero_grad()
        began = time.perf_counter()
        loss = torch.nn.functional.cross_entropy(forward(x), labels)
        loss.backward()
        seconds = time.perf_counter() - began
        optimizer.step()
        return seconds, loss.item()

    return step


def speed(steps, *task):
    """The seconds of the quickest step, and every loss."""
    step = training(*task)
    times, losses = zip(*(step() for _ in range(steps)), strict=True)
    return min(times), losses


def peak_megabytes(prepare, *task):
    """How far two later steps raise the peak, our pool of buffers included, and the first step."""
    # Large blocks go back to the system when they are freed, or the peak would be malloc's luck.
    ctypes.CDLL(None).mallopt(M_MMAP_THRESHOLD, 1 << 16)
    step, peaks = prepare(*task), []
    for steps in (1, 2):
        buffers.release()
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")  # restarts the peak
        before = status()["RssAnon"]
        for _ in range(steps):
            step()
        after = status()
        # Library code that was paged in does not count.
        peaks.append((after["VmHWM"] - after["RssFile"] - after["RssShmem"] - before) / 1e6)
    return peaks[::-1]


def isolated(function, *task):
    # Not a fork, in which our kernels cannot share PyTorch's threads as they do in a training script.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *task).result()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("graphs", nargs="*", default=GRAPHS)
    parser.add_argument("--steps", type=int, default=20)
    arguments = parser.parse_args()
    print(
        "| graph | model | ms a step | torch.sparse | speed-up "
        "| peak MB (first step) | torch.sparse | losses differ by |"
    )
    print("| --- | --- | ---: | ---: | ---: | ---: | ---: | ---: |")
    for name in arguments.graphs:
        matrix = sa.read(arguments.data / "matrices" / f"{name}.mtx.gz").to_scipy()
        for kind in ("GCN", "attention"):
            graph = adjacency(matrix, normalised=kind == "GCN")
            arrays = [part.numpy() for part in (graph.crow_indices(), graph.col_indices(), graph.values())]
            tasks = [(kind, side, arrays) for side in ("sparseauto", *PRODUCTS)]
            (seconds, losses), *peers = (isolated(speed, arguments.steps, *task) for task in tasks)
            memory, *others = (isolated(peak_megabytes, training, *task) for task in tasks)
            (fastest, expected), leanest = min(peers), min(others)
            gap = max(abs(ours / theirs - 1) for ours, theirs in zip(losses, expected, strict=True))
            print(
                f"| {name} | {kind} | {seconds * 1e3:.1f} | {fastest * 1e3:.1f} | {fastest / seconds:.1f}x "
                f"| {memory[0]:.0f} ({memory[1]:.0f}) | {leanest[0]:.0f} ({leanest[1]:.0f}) | {gap:.0e} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
