import atexit
import copy
import os
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from oracle import assert_same, random_sparse

import sparseauto as sa

dask = pytest.importorskip("dask")
sad = pytest.importorskip("sparseauto.dask")


def skewed(shape, count):
    rng = np.random.default_rng(0)
    return rng.random(count), [(rng.random(count) ** 2 * extent).astype(int) for extent in shape]


def entries_in_blocks(array):
    return [block.nnz for block in dask.compute(*array.to_delayed().ravel())]


def assert_equal_tensors(found, expected):
    assert (found.shape, found.dtype) == (expected.shape, expected.dtype)
    np.testing.assert_array_equal(found.coords, expected.coords)
    np.testing.assert_allclose(found.values, expected.values)


@pytest.fixture
def little_at_a_time(monkeypatch):
    monkeypatch.setattr("sparseauto.files.parser._SLAB_NUMBERS", 30_000)
    monkeypatch.setattr("sparseauto.dask.partitions._READ_ENTRIES", 5000)
    monkeypatch.setattr("sparseauto.dask.partitions._SAMPLE_ENTRIES", 10_000)


@pytest.mark.parametrize(
    ("name", "shape", "numblocks"),
    [
        ("rows.mtx", (9000, 7000), (6, 1)),
        ("few-slices.tns.gz", (3, 5000, 4000), (1, 6, 1)),
        ("vast.tns", (10**15, 10**12), (6, 1)),
    ],
)
def test_blocks_are_balanced_by_entries(tmp_path, little_at_a_time, name, shape, numblocks):
    whole = sa.tensor(skewed(shape, 40_000), shape=shape)
    sa.write(tmp_path / name, whole)
    for array in sad.read(tmp_path / name, 6, folder=tmp_path), sad.partition(whole, 6):
        assert array.numblocks == numblocks
        assert max(entries_in_blocks(array)) < 1.1 * whole.nnz / 6
        assert_equal_tensors(array.compute(), whole)


@pytest.mark.parametrize(
    "copied", [lambda x: x.copy(), copy.copy, copy.deepcopy, lambda x: x.persist().copy()]
)
def test_a_copy_is_partitioned_like_its_original(copied):
    whole = sa.tensor(skewed((9, 8, 7), 50))
    array = sad.partition(whole, 3)
    assert copied(array).chunks == array.chunks
    assert_equal_tensors(copied(array).compute(), whole)
    assert_same(sad.einsum("ijk->j", copied(array)).compute(), whole.to_numpy().sum(axis=(0, 2)))


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_only_the_process_that_read_a_file_deletes_its_blocks(tmp_path, monkeypatch):
    handlers = []
    sa.write(tmp_path / "eye.mtx", sp.eye_array(9))
    monkeypatch.setattr(atexit, "register", lambda *call: handlers.append(call))
    array = sad.read(tmp_path / "eye.mtx", 3, folder=tmp_path)
    remove, *arguments = handlers[-1]
    if not (child := os.fork()):
        try:
            remove(*arguments)
        finally:
            os._exit(0)
    os.waitpid(child, 0)
    assert array.compute().nnz == 9
    remove(*arguments)
    assert os.listdir(tmp_path) == ["eye.mtx"]


def test_a_grid_with_empty_blocks(tmp_path):
    sa.write(tmp_path / "eye.mtx", sp.eye_array(9, dtype=complex))
    array = sad.read(tmp_path / "eye.mtx", (3, 3), folder=tmp_path)
    assert entries_in_blocks(array) == [3, 0, 0, 0, 3, 0, 0, 0, 3]
    assert_same(sad.einsum("ij->i", array).compute(), np.ones(9, complex))


def test_symmetry_duplicates_and_no_entries(tmp_path):
    file = tmp_path / "b.mtx"
    for body in "3 3 3\n3 1 2\n2 2 5\n3 1 4\n", "3 3 0\n":
        file.write_text("%%MatrixMarket matrix coordinate integer symmetric\n" + body)
        assert_equal_tensors(sad.read(file, 50, folder=tmp_path).compute(), sa.read(file))


def test_real_files(shared_data, tmp_path):
    for name in "matrices/cora.mtx.gz", "tensors/umls.tns.gz":
        assert_equal_tensors(
            sad.read(shared_data / name, 4, folder=tmp_path).compute(), sa.read(shared_data / name)
        )


def test_memory_does_not_grow_with_the_file(tmp_path, little_at_a_time):
    def peak(thousands):
        (tmp_path / "t.tns").write_text(
            "".join(f"{n} 7 9 0.123456789012\n" for n in range(1, 1001)) * thousands
        )
        tracemalloc.start()
        try:
            sad.read(tmp_path / "t.tns", 4, folder=tmp_path)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(600) < 1.2 * peak(200)


def test_lost_blocks_are_reported(tmp_path):
    sa.write(tmp_path / "b.tns", random_sparse((9, 9)))
    array = sad.read(tmp_path / "b.tns", folder=tmp_path)
    [file] = tmp_path.glob("sparseauto-blocks-*/*")
    file.write_bytes(file.read_bytes()[:32])
    with pytest.raises(sa.Error, match="has 2 of its"):
        array.compute()
    file.unlink()
    with pytest.raises(sa.Error, match="folder= that every worker sees"):
        array.compute()


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("1 1 1.5\n", {"blocks": 0}, "at least 1"),
        ("1 1 1.5\n", {"blocks": 2.5}, "whole number"),
        ("1 1 1.5\n", {"blocks": (2, 2, 2)}, "each of the 2 modes"),
        ("1 1 1.5\n", {"blocks": 10**9}, "ask for fewer"),
        ("1 1 1.5\n", {"folder": "no-such-folder"}, "not a folder"),
        ("1 1 1.5\n2 x 1.5\n", {}, "line 2"),
        ("1.5\n", {}, "without modes"),
    ],
)
def test_refusals_leave_nothing_behind(tmp_path, text, options, message):
    (tmp_path / "b.tns").write_text(text)
    with pytest.raises(sa.Error, match=message):
        sad.read(tmp_path / "b.tns", **{"folder": tmp_path, **options})
    assert [file.name for file in tmp_path.iterdir()] == ["b.tns"]


def test_partition_refuses_dense_arrays():
    with pytest.raises(sa.Error, match="from_array"):
        sad.partition(np.eye(3))
