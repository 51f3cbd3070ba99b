"""Train the GCN and attention examples beside the same models in torch.sparse.

python benchmarks/training.py DATA [graph ...]

DATA holds matrices/NAME.mtx.gz. Each run has a process of its own, so that its peak memory is its own.
"""

import argparse
import multiprocessing
import resource
import statistics
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import torch

import sparseauto as sa

sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))
from attention import Attention
from gcn import GCN, adjacency

GRAPHS = ["pubmed", "email-Enron", "blogcatalog"]
FEATURES, HIDDEN, CLASSES = 64, 64, 16
# PyTorch has two kernels for a CSR matrix times a dense one, and each is the faster somewhere.
PRODUCTS = {"mm": torch.sparse.mm, "reduce": lambda matrix, x: torch.sparse.mm(matrix, x, "sum")}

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


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 976.5625
    )


def measure(kind, side, arrays, steps):
    """Median seconds for forward plus backward, growth of the peak resident memory, and each step's loss."""
    torch.manual_seed(0)
    nodes = len(arrays[0]) - 1
    graph = torch.sparse_csr_tensor(*map(torch.from_numpy, arrays), (nodes, nodes))
    x, labels = torch.randn(nodes, FEATURES), torch.randint(CLASSES, (nodes,))
    model = GCN(FEATURES, HIDDEN, CLASSES) if kind == "GCN" else Attention(FEATURES, CLASSES)
    in_torch = gcn_in_torch if kind == "GCN" else attention_in_torch
    forward = in_torch(model, graph, PRODUCTS[side]) if side in PRODUCTS else partial(model, graph)
    optimizer = torch.optim.SGD(model.parameters(), lr=0.5)
    times, losses, before = [], [], peak_megabytes()
    for _ in range(steps):
        optimizer.zero_grad()
        began = time.perf_counter()
        loss = torch.nn.functional.cross_entropy(forward(x), labels)
        loss.backward()
        times.append(time.perf_counter() - began)
        optimizer.step()
        losses.append(loss.item())
    return statistics.median(times[1:]), peak_megabytes() - before, losses


def isolated(*task):
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["sparseauto.torch"])
    with ProcessPoolExecutor(1, context) as pool:
        return pool.submit(measure, *task).result()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("graphs", nargs="*", default=GRAPHS)
    parser.add_argument("--steps", type=int, default=12)
    arguments = parser.parse_args()
    print(
        "| graph | model | ms a step | torch.sparse | speed-up | peak MB | torch.sparse | losses differ by |"
    )
    print("| --- | --- | ---: | ---: | ---: | ---: | ---: | ---: |")
    for name in arguments.graphs:
        matrix = sa.read(arguments.data / "matrices" / f"{name}.mtx.gz").to_scipy()
        for kind in ("GCN", "attention"):
            graph = adjacency(matrix, normalised=kind == "GCN")
            arrays = [part.numpy() for part in (graph.crow_indices(), graph.col_indices(), graph.values())]
            seconds, memory, losses = isolated(kind, "sparseauto", arrays, arguments.steps)
            peers = [isolated(kind, side, arrays, arguments.steps) for side in PRODUCTS]
            fastest, leanest = min(peer[0] for peer in peers), min(peer[1] for peer in peers)
            gap = max(abs(ours / theirs - 1) for ours, theirs in zip(losses, peers[0][2], strict=True))
            print(
                f"| {name} | {kind} | {seconds * 1e3:.1f} | {fastest * 1e3:.1f} | {fastest / seconds:.1f}x "
                f"| {memory:.0f} | {leanest:.0f} | {gap:.0e} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
