import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse
from runtime.programs import run

from sparseauto.errors import SizeError
from sparseauto.runtime import buffers

BYTE, MIB = np.dtype(np.uint8), 1 << 20


@pytest.fixture(autouse=True)
def traced():
    buffers.release()
    tracemalloc.start()
    yield
    tracemalloc.stop()


def test_address():
    array = np.arange(24.0).reshape(4, 6)
    for view in (array, array[1:, 2:], array[::-1], array.T, array[:0], np.array(1), np.ma.array(array)):
        assert buffers.address(view) == view.ctypes.data


@pytest.mark.parametrize("dtype", ["?", "f4", "c16", "g"])
@pytest.mark.parametrize("shape", [(), (0, 1 << 40), (3, 5), (4099,), (33_000,), (501, 3, 101)])
def test_an_ordinary_array(shape, dtype):
    array = buffers.empty(shape, np.dtype(dtype))
    assert (type(array), array.shape, array.dtype) == (np.ndarray, shape, dtype)
    assert array.flags.c_contiguous
    assert array.nbytes < 32 << 10 or array.ctypes.data % 64 == 0
    array.flags.writeable = False
    array.flags.writeable = True
    array[...] = 1
    assert array.all()


@pytest.mark.parametrize("count", [10_000, 100_000])
def test_scipy_takes_a_result_without_copying(count):
    values = buffers.empty((count,), np.dtype("f8"))
    assert np.shares_memory(scipy.sparse.csr_array((values, np.arange(count), [0, count])).data, values)


def test_only_a_block_of_about_the_right_size_is_reused():
    buffers.empty((MIB,), BYTE)[:] = 7
    tracemalloc.clear_traces()
    assert (buffers.empty((MIB // 4 - 100,), np.dtype("i4")) == 0x07070707).all()
    assert tracemalloc.get_traced_memory()[0] < MIB // 4
    small = buffers.empty((MIB // 2,), BYTE)
    assert tracemalloc.get_traced_memory()[0] >= small.nbytes


def test_scratch_may_lie_in_a_larger_block():
    address = buffers.address(buffers.empty((4 * MIB,), BYTE))
    assert buffers.address(buffers.empty((MIB,), BYTE, is_scratch=True)) == address


def as_torch(array):
    tracemalloc.stop()
    return pytest.importorskip("torch").from_numpy(array)[1:]


HOLDERS = [lambda a: a[5:].T, lambda a: a.view(np.recarray), lambda a: a.base, lambda a: a.base.base]


@pytest.mark.parametrize("hold", [*HOLDERS, memoryview, np.from_dlpack, as_torch])
def test_a_block_is_not_reused_while_anything_refers_to_it(hold):
    array = buffers.empty((1024, 1024), BYTE)
    array[:] = 1
    held = hold(array)
    del array
    buffers.empty((1024, 1024), BYTE)[:] = 2
    buffers.release()
    assert (np.asarray(held) == 1).all()


def test_the_peak_is_that_of_the_live_arrays():
    for sizes in ([8], [2, 3, 3], [5], [1] * 8, [4, 4], [7], [6]):
        live = [buffers.empty((size * MIB,), BYTE) for size in sizes]
        del live
    assert tracemalloc.get_traced_memory()[1] < 8.2 * MIB


def test_a_loop_over_several_sizes_settles_on_its_blocks():
    for _ in range(4):
        tracemalloc.clear_traces()
        for sizes in ([1, 2], [5, 5, 12], [3, 5]):
            live = [buffers.empty((size * MIB,), BYTE) for size in sizes]
            del live
    assert tracemalloc.get_traced_memory()[1] < MIB // 4


@pytest.mark.parametrize(
    ("capacity", "size", "count", "kept"),
    [(4 * MIB, MIB, 9, 4 * MIB), (32 * MIB, MIB // 2, 40, 16 * MIB), (4 * MIB, 5 * MIB, 1, 0)],
)
def test_idle_memory_is_bounded_and_can_be_released(monkeypatch, capacity, size, count, kept):
    monkeypatch.setattr(buffers, "_capacity", lambda: capacity)
    live = [buffers.empty((size,), BYTE) for _ in range(count)]
    del live
    assert kept <= tracemalloc.get_traced_memory()[0] < kept + MIB // 10
    buffers.release()
    assert tracemalloc.get_traced_memory()[0] < MIB // 10


def test_threads_never_share_a_block():
    def fill_and_check(number):
        array = buffers.empty((600_000 + number % 3 * 150_000,), BYTE)
        array[:] = number % 251
        return (array == number % 251).all()

    with ThreadPoolExecutor(8) as pool:
        assert all(pool.map(fill_and_check, range(2000)))


@pytest.mark.parametrize("shape", [(1 << 50,), (1 << 62, 1 << 62)])
def test_too_large(shape):
    with pytest.raises(SizeError, match="bytes"):
        buffers.empty(shape, BYTE)


def test_an_allocation_that_the_system_refuses():
    script = """
    import numpy, resource
    from sparseauto.runtime import buffers
    resource.setrlimit(resource.RLIMIT_AS, (1 << 30, 1 << 30))
    try:
        buffers.empty(((1 << 30) - 4096,), numpy.dtype("u1"))
    except MemoryError as error:
        print(type(error).__name__)
    """
    assert run(script) == "SizeError"
