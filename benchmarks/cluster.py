"""The overhead of sparseauto.dask.einsum against sparseauto.einsum in one process, as a Markdown table.

python benchmarks/cluster.py DATA_FOLDER
"""

import argparse
import time
import warnings
from pathlib import Path

import dask.array as da
import distributed
import numpy as np

import sparseauto as sa
import sparseauto.dask

WORKERS = 2
BLOCKS = 4
WIDTH = 32
# The kernel, its subscripts, a file, and how many copies of that are stacked along the first mode.
CASES = [
    ("SDDMM + SpMM", "ij,ik,jk,jl->il", "matrices/blogcatalog.mtx.gz", 1),
    ("SDDMM + SpMM", "ij,ik,jk,jl->il", "matrices/blogcatalog.mtx.gz", 32),
    ("SDDMM", "ij,ik,jk->ij", "matrices/blogcatalog.mtx.gz", 8),
    ("MTTKRP, summed", "ijk,il,kl->jl", "tensors/nyc-taxi.tns.gz", 16),
]


def stacked(tensor, copies):
    first, *rest = tensor.coords
    rows = (first + tensor.shape[0] * np.arange(copies)[:, None]).ravel()
    coords = [rows, *(np.tile(column, copies) for column in rest)]
    shape = (tensor.shape[0] * copies, *tensor.shape[1:])
    return sa.tensor((np.tile(tensor.values, copies), coords), shape=shape)


def await_release(client):
    """The cluster would serve a result that it still holds, instead of computing it."""
    for _ in range(500):
        if "einsum" not in str(client.who_has()):
            return
        time.sleep(0.01)
    raise TimeoutError("the cluster still holds the last result")


def milliseconds(client, function, repeats):
    times = []
    for _ in range(1 + repeats):  # The first call compiles.
        await_release(client)
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return 1e3 * float(np.median(times[1:]))


def measure(client, subscripts, sparse, repeats):
    """One process, Dask's threads, the cluster, and the cluster with the result brought home."""
    rng = np.random.default_rng(0)
    first, *terms = subscripts.partition("->")[0].split(",")
    modes = [first.index(term[0]) for term in terms]
    dense = [rng.random((sparse.shape[mode], WIDTH)) for mode in modes]
    blocks = sparseauto.dask.partition(sparse, BLOCKS)
    local = [
        blocks,
        *(da.from_array(x, (blocks.chunks[m], WIDTH)) for x, m in zip(dense, modes, strict=True)),
    ]
    remote = client.persist(local)
    distributed.wait(remote)

    def lazy(operands):
        return sparseauto.dask.einsum(subscripts, *operands)

    def on_cluster(fetch):
        array = lazy(remote)
        return client.compute(array).result() if fetch else distributed.wait(client.persist(array))

    found, expected = on_cluster(True), sa.einsum(subscripts, sparse, *dense)
    np.testing.assert_allclose(*(x.values if isinstance(x, sa.Tensor) else x for x in (found, expected)))
    ways = [
        lambda: sa.einsum(subscripts, sparse, *dense, threads=WORKERS),
        lambda: lazy(local).persist(scheduler="threads", num_workers=WORKERS),
        lambda: on_cluster(False),
        lambda: on_cluster(True),
    ]
    return [milliseconds(client, way, repeats) for way in ways]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, help="the folder that holds matrices/ and tensors/")
    parser.add_argument("--repeats", type=int, default=5)
    arguments = parser.parse_args()
    if missing := [file for _, _, file, _ in CASES if not (arguments.data / file).is_file()]:
        parser.error(f"{arguments.data} lacks {missing[0]}")
    print("| kernel | operand | entries | one process | Dask threads | cluster | cluster, fetched |")
    print("| --- | --- | ---: | ---: | ---: | ---: | ---: |")
    with (
        distributed.LocalCluster(
            n_workers=WORKERS,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        for kernel, subscripts, file, copies in CASES:
            sparse = stacked(sa.read(arguments.data / file), copies)
            alone, *others = measure(client, subscripts, sparse, arguments.repeats)
            operand = Path(file).name.partition(".")[0] + (f" x {copies}" if copies > 1 else "")
            ratios = " | ".join(f"{taken:.0f} ms, {taken / alone:.1f}x" for taken in others)
            print(f"| {kernel} | {operand} | {sparse.nnz:,} | {alone:.1f} ms | {ratios} |", flush=True)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "Sending large graph")  # The operands start in this process.
    main()
