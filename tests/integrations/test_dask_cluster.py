"""Two worker processes on the loopback interface."""

import os
import signal

import numpy as np
import pytest
import scipy.sparse as sp
from oracle import assert_same, pattern, random_dense, random_sparse

import sparseauto as sa

distributed = pytest.importorskip("distributed")
dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")
sad = pytest.importorskip("sparseauto.dask")

WORKER_BYTES = 600_000_000
PATIENCE = 60  # seconds

B = random_sparse((64, 64), 0.2)
X = random_dense(64, 4)


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    with (
        dask.config.set({"temporary-directory": str(tmp_path_factory.mktemp("dask"))}),
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=2,
            memory_limit=WORKER_BYTES,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


def computed(client, array):
    return client.compute(array).result(PATIENCE)


@pytest.mark.parametrize(
    ("subscripts", "others"),
    [("ij,ik,jk,jl->il", (X, X, X)), ("ij,ik,jk->ij", (X, X)), ("ij,jk->ik", (B,)), ("ij,ij->", (B,))],
)
def test_the_same_results_as_one_process(client, tmp_path, subscripts, others):
    sa.write(tmp_path / "b.mtx", B)
    lazy = sad.einsum(subscripts, sad.read(tmp_path / "b.mtx", (2, 3), folder=tmp_path), *others)
    result, expected = computed(client, lazy), sa.einsum(subscripts, sa.tensor(B), *others)
    assert type(result) is type(expected)
    assert_same(result, np.einsum(subscripts, B.toarray(), *(x.toarray() if x is B else x for x in others)))


def test_a_program_merges_its_states_across_workers(client):
    program = """
        Y(i,f) = softmax(j in B(i,j), sum(k, X(i,k) * X(j,k))) * X(j,f)
        best(f) = argmax(i, Y(i,f))
        return Y, best
    """
    weights = np.exp(X @ X.T) * pattern(B)
    expected = weights @ X / weights.sum(axis=1, keepdims=True)
    attended, best = client.compute(sad.evaluate(program, B=sad.partition(B, (2, 2)), X=X))
    assert_same(attended.result(PATIENCE), expected)
    assert_same(best.result(PATIENCE), expected.argmax(axis=0))


def test_persisted_tensors_count_towards_a_workers_memory(client):
    whole = sa.tensor(random_sparse((300, 300)))
    kept = client.persist(sad.einsum("ij->ji", sad.partition(whole, 2)))
    distributed.wait(kept, PATIENCE)
    sizes = client.nbytes([future.key for future in distributed.futures_of(kept)], summary=False)
    assert sum(sizes.values()) > whole.values.nbytes
    assert_same(computed(client, kept), whole.to_numpy().T)


def test_plans_and_tensors_pickle_into_a_worker(client):
    tensor = sa.tensor(B)
    plan = sa.plan("ij,ik,jk->ij", tensor, X, X)
    result = client.submit(lambda plan, *operands: plan(*operands), plan, tensor, X, X).result(PATIENCE)
    assert isinstance(result, sa.Tensor)
    assert_same(result, B.toarray() * (X @ X.T))


def test_kernels_keep_within_the_workers_threads(client):
    def shares():
        from sparseauto.dask.graph import _threads

        return _threads(None, 8), _threads(None, 1), _threads(16, 8)

    assert client.submit(shares).result(PATIENCE) == (1, 2, 2)


def test_a_sparse_operand_larger_than_all_the_workers_memory(client):
    rows, width, count = 10_000, 100, 128

    def band(block_id):
        entries = np.arange(rows * width, dtype=np.int32)
        values = np.full(len(entries), block_id[0], float)
        return sp.csr_array((values, entries % width, np.arange(rows + 1, dtype=np.int32) * width))

    assert count * rows * width * 12 > 2 * WORKER_BYTES
    large = da.map_blocks(band, chunks=((rows,) * count, (width,)), meta=sp.csr_array((0, 0)))
    workers = client.run(os.getpid)
    result = computed(client, sad.einsum("ij,j->i", large, np.arange(width)))
    assert_same(result, np.repeat(np.arange(count, dtype=float), rows) * np.arange(width).sum())
    assert client.run(os.getpid) == workers


def test_a_worker_killed_in_mid_run(client, tmp_path):
    def fatal_once(block, block_id):
        if block_id == (5, 0) and not (tmp_path / "killed").exists():
            (tmp_path / "killed").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return sp.csr_array(block)

    risky = da.from_array(B.toarray(), (8, 64)).map_blocks(fatal_once, meta=sp.csr_array((0, 0)))
    assert_same(computed(client, sad.einsum("ij,ik->jk", risky, X)), B.T @ X)
    assert (tmp_path / "killed").exists()
