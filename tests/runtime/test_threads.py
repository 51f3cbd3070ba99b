import importlib.util
import shutil
import struct
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from runtime.programs import MEETING, finish, run, start

from sparseauto.runtime import library, openmp, threads

needs_openmp = pytest.mark.skipif(not openmp.runtime(), reason="no OpenMP runtime")
needs_torch = pytest.mark.skipif(not importlib.util.find_spec("torch"), reason="PyTorch is not installed")
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")
WITHOUT_OPENMP = "from sparseauto.runtime import openmp, threads; openmp.runtime = lambda: None\n"


@pytest.fixture(params=["default", "pool"])
def meet(request):
    driver = threads.driver() if request.param == "default" else threads._pool_driver()
    function = library.load(MEETING).function("meet")
    return lambda count, patience=3000: function(struct.pack("Pqq", driver, count, patience))


def test_the_threads_run_at_the_same_time(meet):
    assert [meet(count) for count in (1, 2, 5, 3)] == [1, 2, 5, 3]


def test_many_callers_at_once_each_wait_for_their_own_workers(meet):
    with ThreadPoolExecutor(6) as pool:
        assert set(pool.map(lambda call: meet(3, patience=call % 50 == 0), range(600))) <= {1, 2, 3}


def test_forked_children_and_grandchildren_use_all_threads():
    script = """
    assert meet(3) == 3
    in_child(lambda: meet(3) == 3 and in_child(lambda: meet(4) == 4) is None)
    print(meet(3))
    """
    assert run(script) == "3"


@linux_only
@needs_openmp
def test_a_child_that_imports_us_after_its_parent_used_openmp():
    script = """
    import ctypes
    gnu = ctypes.CDLL("libgomp.so.1")
    gnu.GOMP_parallel(gnu.omp_get_thread_num, None, 3, 0)
    in_child(lambda: meet(3) == 3)
    print("sparseauto.runtime" in sys.modules)
    """
    assert run(script) == "False"


@pytest.mark.parametrize("compiler", ["gcc", "clang", "zig"])
def test_without_openmp_every_compiler_still_gives_all_threads(compiler):
    if not (importlib.util.find_spec("ziglang") if compiler == "zig" else shutil.which(compiler)):
        pytest.skip(f"{compiler} is not installed")
    settings = {"CC": None, "PATH": ""} if compiler == "zig" else {"CC": compiler}
    assert run(WITHOUT_OPENMP + "print(meet(4), threads.limit())", OMP_NUM_THREADS=3, **settings) == "4 3"


def test_without_openmp_or_a_compiler(tmp_path, monkeypatch):
    monkeypatch.setenv("SPARSEAUTO_CACHE_DIR", str(tmp_path))
    library.load(MEETING)
    output, complaints = finish(start(WITHOUT_OPENMP + "print(meet(3, patience=5))", CC="/no/such/cc"))
    assert output == "1"
    assert "one thread" in complaints
    threads.precompile()
    assert finish(start(WITHOUT_OPENMP + "print(meet(3))", CC="/no/such/cc")) == ("3", "")


@pytest.mark.parametrize("setup", ["", WITHOUT_OPENMP], ids=["default", "pool"])
def test_ctrl_c_is_never_lost_and_never_cuts_a_phase_short(setup):
    script = """
meet(3)
signal.signal(signal.SIGALRM, signal.default_int_handler)
for delay in range(1, 200):
    try:
        signal.setitimer(signal.ITIMER_REAL, delay * 1e-5)
        while True:
            assert meet(3, patience=0) >= 1
    except KeyboardInterrupt:
        pass
print(meet(3))
"""
    assert finish(start(setup + script)) == ("3", "")


@needs_openmp
def test_omp_num_threads_and_threadpoolctl():
    pytest.importorskip("threadpoolctl")
    script = """
    import threadpoolctl
    from sparseauto.runtime import threads
    with threadpoolctl.threadpool_limits(2):
        print(threads.limit())
    print(threads.limit())
    """
    assert run(script, OMP_NUM_THREADS=37).split() == ["2", "37"]


@linux_only
def test_affinity_is_obeyed_and_left_alone():
    script = """
    cores = os.sched_getaffinity(0)
    from sparseauto.runtime import threads
    print(os.sched_getaffinity(0) == cores, threads.limit() <= len(cores))
    in_child(lambda: os.sched_setaffinity(0, [min(cores)]) or threads.limit() == 1)
    """
    assert run(script, OMP_NUM_THREADS=None, OMP_PROC_BIND="true") == "True True"


@linux_only
@needs_torch
@pytest.mark.parametrize("first", ["torch", "sparseauto.runtime.threads"])
def test_pytorch_shares_its_threads_and_its_limit(first):
    script = f"""
    import {first}, torch
    from sparseauto.runtime import threads
    torch.set_num_threads(2)
    torch.ones(1 << 20).exp()
    before = len(os.listdir("/proc/self/task"))
    print(threads.limit(), meet(2), len(os.listdir("/proc/self/task")) - before)
    in_child(lambda: meet(2) == 2)
    """
    assert run(script, OMP_NUM_THREADS=4) == "2 2 0"
