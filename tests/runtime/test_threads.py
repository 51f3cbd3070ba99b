"""The thread pool, in processes of its own."""

import importlib.util
import os
import shutil
import sys

import pytest
from runtime.programs import finish, run, start

needs_torch = pytest.mark.skipif(not importlib.util.find_spec("torch"), reason="PyTorch is not installed")
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")
two_cores = pytest.mark.skipif(
    sys.platform != "linux" or len(os.sched_getaffinity(0)) < 2, reason="needs Linux and two cores"
)
needs_quiet = pytest.mark.slow  # On crowded cores it takes long to catch another thread while it spins.
DEFAULTS = dict.fromkeys(
    ["OMP_NUM_THREADS", "OMP_WAIT_POLICY", "OPENBLAS_NUM_THREADS", "OPENBLAS_THREAD_TIMEOUT"]
)


def test_threads_run_at_the_same_time_for_many_callers_and_in_forked_children():
    script = """
    from concurrent.futures import ThreadPoolExecutor
    assert [meet(count) for count in (1, 2, 5, 64, 3)] == [1, 2, 5, 64, 3]
    with ThreadPoolExecutor(6) as callers:
        assert set(callers.map(lambda call: meet(3, patience=call % 50 == 0), range(600))) <= {1, 2, 3}
    in_child(lambda: meet(3) == 3 and in_child(lambda: meet(4) == 4) is None)
    print(meet(3))
    """
    assert run(script) == "3"


@linux_only
def test_threads_are_kept_and_fewer_do_where_there_is_no_room():
    script = """
    import resource
    meet(4)
    before = tasks()
    assert [meet(count) for count in (2, 4, 3) * 5] == [2, 4, 3] * 5 and tasks() == before
    mapped = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (mapped + (12 << 20), -1))
    print(1 < meet(64, patience=2) < 20)
    """
    assert run(script) == "True"


@pytest.mark.parametrize("compiler", ["clang", "zig"])
def test_other_compilers_give_all_threads(compiler):
    if not (importlib.util.find_spec("ziglang") if compiler == "zig" else shutil.which(compiler)):
        pytest.skip(f"{compiler} is not installed")
    settings = {"CC": None, "PATH": ""} if compiler == "zig" else {"CC": compiler}
    assert run("print(meet(4))", **settings) == "4"


def test_ctrl_c_is_never_lost_and_never_cuts_a_job_short():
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
    assert finish(start(script)) == ("3", "")


def test_the_limit_of_threadpoolctl_holds_on_every_thread():
    pytest.importorskip("threadpoolctl")
    script = """
    from concurrent.futures import ThreadPoolExecutor
    from sparseauto.runtime import threads
    import scipy.sparse, threadpoolctl
    other = ThreadPoolExecutor(1)
    for api, limit in [(None, 2), ("openmp", 3), ("blas", 1), (None, 99)]:
        with threadpoolctl.threadpool_limits(limit, api):
            print(threads.limit(), other.submit(threads.limit).result())
    print(threads.limit())
    """
    assert run(script, OMP_NUM_THREADS=5).split() == list("223355555")


@two_cores
def test_threads_that_openmp_has_bound_do_not_bind_ours():
    script = """
    import ctypes, ctypes.util
    cores = os.sched_getaffinity(0)
    ctypes.CDLL(ctypes.util.find_library("gomp") or sys.exit(print("True True True")))
    from sparseauto.runtime import threads
    before = tasks()
    meet(2)
    [helper] = tasks() - before
    print(len(os.sched_getaffinity(0)) == 1, threads.limit() > 1, os.sched_getaffinity(int(helper)) == cores)
    """
    assert run(script, OMP_NUM_THREADS=None, OMP_PROC_BIND="true") == "True True True"


@two_cores
def test_a_helper_that_was_woken_may_use_every_core_again():
    script = """
    import time
    for _ in range(3):
        assert meet(2) == 2
        time.sleep(0.02)
    print(len({frozenset(os.sched_getaffinity(int(task))) for task in os.listdir("/proc/self/task")}))
    """
    assert run(script) == "1"


@linux_only
def test_a_child_obeys_its_own_affinity():
    script = """
    from sparseauto.runtime import threads
    cores = os.sched_getaffinity(0)
    assert threads.limit() <= len(cores)
    in_child(lambda: os.sched_setaffinity(0, [min(cores)]) or threads.limit() == 1)
    """
    run(script, OMP_NUM_THREADS=None, OMP_PROC_BIND="true")


@two_cores
@needs_quiet
def test_the_threads_of_openblas_are_borrowed_on_both_sides_of_a_fork():
    script = """
    import numpy
    path, x = numpy._core._multiarray_umath.__file__, numpy.ones((200, 200))
    assert borrows(path, lambda: x @ x)
    in_child(lambda: borrows(path, lambda: x @ x))
    assert meet(3) == 3 and borrows(path, lambda: x @ x)
    """
    run(script, **DEFAULTS)


@two_cores
@needs_quiet
@pytest.mark.parametrize("name", ["libgomp.so.1", f"{sys.prefix}/lib/libiomp5.so"], ids=["gnu", "intel"])
def test_an_openmp_runtime_that_is_loaded_later_is_borrowed_and_survives_a_fork(name):
    script = f"""
    meet(2)
    try:
        runtime = ctypes.CDLL({name!r})
    except OSError:
        sys.exit(print("absent"))
    region = lambda: runtime.GOMP_parallel(runtime.omp_get_thread_num, None, 0, 0)
    assert borrows({name!r}, region)
    in_child(lambda: borrows({name!r}, region))
    assert borrows({name!r}, region)
    """
    if run(script, **DEFAULTS):
        pytest.skip(f"{name} is not installed")


@two_cores
@needs_torch
@needs_quiet
@pytest.mark.parametrize("first", ["torch", "sparseauto.runtime.threads"])
def test_pytorch_shares_its_threads_on_both_sides_of_a_fork(first):
    script = f"""
    import {first}, torch
    torch.set_num_threads(2)
    x = torch.ones(1 << 18)
    assert borrows(torch._C.__file__, x.exp)
    in_child(lambda: borrows(torch._C.__file__, x.exp))
    """
    run(script, **DEFAULTS)


@linux_only
@needs_torch
def test_pytorch_works_after_a_fork_and_its_limit_holds_on_every_thread():
    script = """
    from concurrent.futures import ThreadPoolExecutor
    from sparseauto.runtime import threads
    import torch
    torch.set_num_threads(3)
    x = torch.ones(1 << 18)
    assert x.exp().min() > 2 and meet(2) == 2
    in_child(lambda: x.exp().min() > 2 and meet(2) == 2)
    print(threads.limit(), ThreadPoolExecutor(1).submit(threads.limit).result())
    """
    assert run(script, OMP_NUM_THREADS=4) == "3 3"


@linux_only
@needs_torch
@pytest.mark.slow
def test_a_child_that_imports_us_after_its_parent_used_openmp():
    script = """
    import numpy, torch
    torch.ones(1 << 20).exp()
    x = numpy.ones((200, 200))
    in_child(lambda: all((x @ x).size and meet(2) == 2 for _ in range(40)))
    print("sparseauto.runtime" in sys.modules)
    """
    assert run(script, **DEFAULTS) == "False"
