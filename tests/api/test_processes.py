"""The main job in a new process, on a machine that lacks something."""

import importlib.util
import os
import signal
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="relies on Linux's signals and limits")

PRELUDE = """
import os, sys
import numpy as np, scipy.sparse as sp
import sparseauto as sa
from oracle import assert_same, random_dense, random_sparse

def main_job():
    B, C, D = random_sparse((900, 800), 0.1).tocsr(), random_dense(800, 40), random_dense(40, 7)
    plan = sa.plan("ij,jk,kl->il", B, C, D, threads=2)
    assert "threads share" in plan.explain()
    assert_same(plan(B, C, D), B @ C @ D)
    assert_same(sa.einsum("ij,kj->ik", B, B), (B @ B.T).toarray())
    assert_same(sa.evaluate("A(i,k) = tanh(B(i,j) * C(j,k))", B, C), np.tanh(B @ C))
"""


@pytest.fixture
def start(tmp_path):
    def start(script, **variables):
        environment = {name: value for name, value in os.environ.items() if name != "CC"}
        tests = os.pathsep.join([str(Path(__file__).parents[1]), os.environ.get("PYTHONPATH", "")])
        environment |= {"SPARSEAUTO_CACHE_DIR": str(tmp_path / "cache"), "PYTHONPATH": tests, **variables}
        command = [sys.executable, "-c", PRELUDE + textwrap.dedent(script)]
        return subprocess.Popen(command, env=environment, text=True, stdout=subprocess.PIPE)

    return start


def output(process):
    try:
        text = process.communicate(timeout=300)[0]
    finally:
        process.kill()
    assert process.returncode == 0
    return text


@pytest.mark.thorough
def test_a_warm_cache_starts_no_compiler(start):
    output(start("main_job()"))
    spy = "sys.addaudithook(lambda event, _: 'spawn' in event and print(event)); main_job(); print('done')"
    assert output(start(spy)) == "done\n"


@pytest.mark.skipif(not importlib.util.find_spec("ziglang"), reason="needs the extra sparseauto[cc]")
def test_with_only_the_extras_compiler(start):
    assert output(start("main_job(); print('done')", PATH="")) == "done\n"


def test_without_any_compiler_the_error_says_what_to_install(start):
    script = """
        sys.modules["ziglang"] = None
        try:
            main_job()
        except sa.CompilerError as error:
            print(error)
    """
    assert "pip install 'sparseauto[cc]'" in output(start(script, PATH=""))


@pytest.mark.thorough
def test_a_failed_allocation_in_a_kernel_is_a_memory_error(start):
    script = """
        import resource
        n, rng = 2000, np.random.default_rng(0)
        B = sa.tensor((np.ones(n), (np.zeros(n, int), np.arange(n))), shape=(2, n))
        coords = np.arange(n).repeat(n), rng.integers(0, 2**40, n * n)
        C = sa.tensor((np.ones(n * n), coords), shape=(n, 2**40))
        by_rows = sa.schedule("ij,jk->ik", {"B": "csr", "C": "csr"}, order="ijk")
        plan = sa.plan("ij,jk->ik", B, C, threads=1, schedule=by_rows)
        assert "realloc" in plan.source
        used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + 2**24, resource.RLIM_INFINITY))
        try:
            plan(B, C)
        except MemoryError as error:
            print(error)
        resource.setrlimit(resource.RLIMIT_AS, (resource.RLIM_INFINITY,) * 2)
        assert plan(B, C).values.sum() == n * n
    """
    assert "memory ran out" in output(start(script))


@pytest.mark.thorough
@pytest.mark.parametrize(
    "search",
    [
        'sa.search("ij,ik,jk,jl,lm->im", {"B": "csr"}, skip=(1, 2))',
        'sa.plan("ab,bc,cd,de,ef,fg,ga->a", *[random_sparse((n, n)).tocsr()] * 7)',
    ],
)
def test_ctrl_c_ends_a_search(start, search):
    script = f"""
        import signal, threading
        signal.signal(signal.SIGINT, signal.default_int_handler)
        main_job()
        threading.Timer(1, os.kill, (os.getpid(), {signal.SIGINT.value})).start()
        try:
            for n in range(20, 500):
                {search}
        except KeyboardInterrupt:
            main_job()
            print("interrupted")
    """
    assert output(start(script)) == "interrupted\n"
