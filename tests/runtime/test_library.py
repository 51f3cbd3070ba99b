import gc
import importlib.util
import os
import shutil
import signal
import stat
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from runtime.programs import finish, run, start

from sparseauto.errors import CompilerError
from sparseauto.runtime import disk_cache, folders, library, toolchain

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")


def load(number):
    return library.load(f"int f(const void *args) {{ return {number}; }}")


def answer(number):
    """The result of a kernel, as a process with nothing in memory would get it."""
    library._load.cache_clear()
    return load(number).function("f")(b"")


def kernels():
    return sorted(folders.configured().glob("*.so"))


@pytest.fixture(autouse=True)
def root(tmp_path, monkeypatch):
    monkeypatch.setattr(toolchain, "broken", set())
    monkeypatch.setenv("SPARSEAUTO_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.delenv("CC", raising=False)
    return tmp_path / "cache"


@pytest.fixture
def wrapper(tmp_path, monkeypatch):
    """Make $CC a shell script. `$cc` in it is the real compiler."""
    real = toolchain.find_compiler()

    def write(script):
        path = tmp_path / "wrapper"
        path.write_text(f"#!/bin/sh\ncc='{real}'; cd {tmp_path}\n{script}\n")
        path.chmod(0o755)
        monkeypatch.setenv("CC", str(path))

    return write


@pytest.fixture
def hide_compilers(monkeypatch):
    def hide():
        monkeypatch.setenv("PATH", "")
        monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)

    return hide


def wait_for(condition):
    for _ in range(3000):
        if condition():
            return
        time.sleep(0.01)
    pytest.fail("it never happened")


def test_a_function_reads_its_arguments_and_may_use_the_c_library():
    source = """
    #include <stddef.h>
    void *calloc(size_t, size_t), free(void *);
    int f(const char *a) { char *volatile p = calloc(9, 1); int r = *p + *a + a[2]; free(p); return r; }"""
    assert library.load(source).function("f")(bytes([1, 0, 5])) == 6


def test_a_source_is_compiled_once_for_all_threads_and_processes(wrapper, tmp_path):
    wrapper('echo >> calls; exec $cc "$@"')
    with ThreadPoolExecutor(8) as pool:
        assert len(set(pool.map(load, [1] * 8))) == 1
    spawns = "sys.addaudithook(lambda event, _: event.endswith(('spawn', 'Popen', 'fork')) and print(event))"
    assert run(f"import numpy; {spawns}; print(answer(1))") == "1"
    assert (tmp_path / "calls").read_text() == "\n"


def test_long_parts_compile_side_by_side_into_one_library(wrapper, monkeypatch):
    # Each compiler waits until the other has started.
    wrapper('echo >> started; while [ $(wc -l < started) -lt 2 ]; do sleep 0.01; done; exec $cc "$@"')
    monkeypatch.setattr(library, "default_threads", lambda: 2)
    parts = [f"int f{n}(const void *args) {{ return twice({n}); }}".ljust(3000) for n in range(3)]
    code = library.load_parts("static int twice(int n) { return 2 * n; }", parts)
    assert [code.function(f"f{n}")(b"") for n in range(3)] == [0, 2, 4]
    with pytest.raises(CompilerError, match="nonsense"):
        library.load_parts("", [*parts, "nonsense"])


@pytest.mark.thorough
def test_eight_processes_on_one_empty_cache():
    processes = [start("print(answer(1), answer(2))") for _ in range(8)]
    assert [finish(process) for process in processes] == [("1 2", "")] * 8
    assert all(path.suffix == ".so" for path in folders.configured().iterdir())


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[: len(b) // 2], lambda b: b[:4200] + b"\xcc" * 99 + b[4299:]]
)
def test_a_damaged_entry_is_rebuilt(damage):
    answer(1)
    library._load.cache_clear()
    [path] = kernels()
    damaged = damage(path.read_bytes())
    path.unlink()
    path.write_bytes(damaged)
    assert answer(1) == 1
    [path] = kernels()
    assert path.read_bytes() != damaged


def test_another_cpu_compiler_or_flag_gets_its_own_entry(monkeypatch, wrapper):
    answer(1)
    monkeypatch.setattr(library, "cpu_signature", lambda: "another")
    answer(1)
    wrapper('exec $cc "$@"')
    answer(1)
    wrapper('exec $cc "$@" # upgraded')
    answer(1)
    monkeypatch.setenv("CC", os.environ["CC"] + " '-DNUMBER=(3 + 4)'")
    answer(1)
    assert len(kernels()) == 5
    assert answer("NUMBER") == 7


def test_without_a_compiler_only_what_this_cpu_compiled_runs(hide_compilers, monkeypatch):
    answer(1)
    hide_compilers()
    assert answer(1) == 1
    with pytest.raises(CompilerError, match=r"no C compiler.*sparseauto\[cc\]"):
        answer(2)
    monkeypatch.setattr(library, "cpu_signature", lambda: "another")
    with pytest.raises(CompilerError):
        answer(1)


def test_zig_is_the_last_resort(monkeypatch):
    pytest.importorskip("ziglang")
    monkeypatch.setenv("PATH", "")
    assert "zig" in str(toolchain.find_compiler())
    assert answer(3) == 3


@pytest.mark.parametrize(
    ("setting", "message"),
    [("/no/such/cc", "was not found"), ("false", "exit status 1"), ("true", "no library"), ("'", "be read")],
)
def test_a_broken_cc_is_named(monkeypatch, setting, message):
    monkeypatch.setenv("CC", setting)
    with pytest.raises(CompilerError, match=message):
        answer(1)
    assert not list(folders.configured().glob("*"))


def test_a_cc_that_cannot_compile_does_not_hide_the_next_compiler(tmp_path, monkeypatch):
    real, tried = toolchain.find_compiler(), tmp_path / "tried"
    scripts = {"cc": f"echo >> {tried}; exit 1", "clang": f"PATH='{os.environ['PATH']}' exec {real} \"$@\""}
    for name, script in scripts.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    assert (answer(1), answer(2)) == (1, 2)
    assert tried.read_text() == "\n"


def test_an_interrupt_while_waiting_for_another_thread_blocks_nobody(wrapper, tmp_path):
    wrapper('touch busy; while [ ! -e go ]; do sleep 0.02; done; exec $cc "$@"')
    script = f"""
    signal.signal(signal.SIGINT, signal.default_int_handler)
    (thread := threading.Thread(target=answer, args=[1])).start()
    while not os.path.exists("{tmp_path}/busy"): time.sleep(0.01)
    try: threading.Timer(0.1, signal.raise_signal, [signal.SIGINT]).start(); answer(1)
    except KeyboardInterrupt: open("{tmp_path}/go", "w").close()
    thread.join()
    print(answer(1))
    """
    assert run(script) == "1"


def test_a_broken_cc_is_only_a_warning_when_the_kernel_is_cached(monkeypatch):
    answer(1)
    monkeypatch.setenv("CC", "false")
    with pytest.warns(RuntimeWarning, match="another compiler"):
        assert answer(1) == 1


def test_the_compilers_complaint_is_passed_on():
    with pytest.raises(CompilerError, match="nonsense"):
        answer("nonsense")


def test_output_that_cannot_be_loaded_is_not_kept(wrapper):
    wrapper('while [ "$1" != -o ]; do shift; done; echo text > "$2"')
    with pytest.raises(CompilerError, match="cannot be loaded"):
        answer(1)
    assert not kernels()


def test_fast_math_neither_reaches_the_kernel_nor_flushes_subnormals(wrapper):
    compiler = toolchain.find_compiler()
    wrapper('exec $cc "$@" -ffast-math')
    assert run("answer(1); tiny = float('1e-310'); print(tiny * 2 > 0)") == "True"
    check = "from sparseauto.runtime import library as l; print(l.load({!r}).function('f')(b''))"
    source = "int f(const void *args) { return __FINITE_MATH_ONLY__; }"
    assert run(check.format(source), CC=f"{compiler} -Ofast -ffast-math") == "0"


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL])
def test_a_process_stopped_in_mid_compile_blocks_nobody(wrapper, tmp_path, ending):
    wrapper('[ -e pid ] && exec $cc "$@"\nsleep 100 & echo $! > draft; mv draft pid; wait')
    process = start("signal.signal(signal.SIGINT, signal.default_int_handler); answer(1)")
    wait_for((tmp_path / "pid").exists)
    sleeper = int((tmp_path / "pid").read_text())
    time.sleep(0.05)
    process.send_signal(ending)
    _, complaints = process.communicate(timeout=20)
    assert answer(1) == 1
    if ending == signal.SIGKILL:
        os.kill(sleeper, signal.SIGKILL)
        [abandoned] = folders.configured().glob("scratch-*")
        os.utime(abandoned, (0, 0))
        assert run("print(answer(2))") == "2"
    else:
        assert "KeyboardInterrupt" in complaints
        if shutil.which("ps"):
            state = ["ps", "-o", "stat=", "-p", str(sleeper)]
            wait_for(lambda: subprocess.run(state, capture_output=True).stdout.strip()[:1] in b"Z")
    assert not list(folders.configured().glob("scratch-*"))


def test_a_child_forked_during_a_compilation_compiles_too(wrapper, tmp_path):
    wrapper('[ -e busy ] || { touch busy; while [ ! -e go ]; do sleep 0.02; done; }; exec $cc "$@"')
    script = f"""
    (thread := threading.Thread(target=lambda: print(answer(1)))).start()
    while not os.path.exists("{tmp_path}/busy"): time.sleep(0.01)
    try: in_child(lambda: answer(1) == 1)
    finally: open("{tmp_path}/go", "w").close()
    """
    assert run(script) == "1"


@linux_only
def test_a_library_is_unloaded_once_evicted_and_unreferenced():
    function = load(5).function("f")
    [path] = kernels()
    assert library._load.cache_info().maxsize == library.MOST_LOADED
    library._load.cache_clear()
    gc.collect()
    assert function(b"") == 5
    assert path.name in Path("/proc/self/maps").read_text()
    del function
    gc.collect()
    assert str(path) not in Path("/proc/self/maps").read_text()


def test_the_folder_is_private(root):
    answer(1)
    assert {stat.S_IMODE(path.stat().st_mode) for path in (root, folders.configured())} == {0o700}


@pytest.mark.parametrize("exposed", ["", "..", "../.."])
def test_code_is_not_loaded_from_where_others_can_write(exposed):
    answer(1)
    [path] = kernels()
    (path.parent / exposed).chmod(0o777)
    with pytest.warns(RuntimeWarning, match="other users can write"):
        assert answer(1) == 1
    assert load(1)._code._name != str(path)


def test_a_file_that_others_can_write_is_rebuilt():
    answer(1)
    kernels()[0].chmod(0o666)
    assert answer(1) == 1
    assert [stat.S_IMODE(path.stat().st_mode) for path in kernels()] == [0o644]


@pytest.mark.parametrize("home", ["missing", "file"])
def test_an_unusable_home_means_one_warning_and_a_temporary_folder(tmp_path, home):
    (tmp_path / "file").touch()
    (temporary := tmp_path / "tmp").mkdir()
    settings = {"SPARSEAUTO_CACHE_DIR": None, "XDG_CACHE_HOME": None, "PYTHONWARNINGS": "always"}
    process = start("print(answer(1), answer(2))", HOME=tmp_path / home, TMPDIR=temporary, **settings)
    output, complaints = finish(process)
    assert (output, complaints.count("SPARSEAUTO_CACHE_DIR")) == ("1 2", 1)
    assert not (tmp_path / "missing").exists()
    assert not list(temporary.iterdir())


@pytest.mark.skipif(os.geteuid() == 0, reason="root can write anywhere")
def test_a_read_only_cache_still_serves():
    answer(1)
    folders.configured().chmod(0o500)
    assert finish(start("print(answer(1))")) == ("1", "")
    with pytest.warns(RuntimeWarning, match="Permission denied"):
        assert answer(2) == 2
    folders.configured().chmod(0o700)


def test_a_full_disk_means_a_temporary_folder(wrapper, root):
    wrapper(f'case "$*" in *{root}*) echo "ld: No space left on device"; exit 1;; esac; exec $cc "$@"')
    with pytest.warns(RuntimeWarning, match="No space left") as caught:
        assert (answer(1), answer(2)) == (1, 2)
    assert len(caught) == 1


def test_importing_and_asking_write_nothing(root):
    run("from sparseauto.runtime import buffers, disk_cache as c, library, threads; c.info(); c.recall('a')")
    assert not root.exists()


@pytest.mark.parametrize(("bound", "value"), [("MOST_ENTRIES", 2), ("MOST_BYTES", 250)])
def test_the_entry_used_longest_ago_goes_first(monkeypatch, bound, value):
    monkeypatch.setattr(disk_cache, bound, value)
    for key in "ab":
        disk_cache.remember(key, key.encode() * 100)
    for path in folders.configured().iterdir():
        os.utime(path, (0, 0))
    disk_cache.recall("a")
    disk_cache.remember("c", b"c" * 100)
    assert [disk_cache.recall(key) for key in "abc"] == [b"a" * 100, None, b"c" * 100]


def test_a_record_is_replaced_and_checked():
    for text in (b"one", b"\xff\r\n", b"", b"one", b"one"):
        disk_cache.remember("../key", text)
        assert disk_cache.recall("../key") == text
    [path] = folders.configured().iterdir()
    path.write_text("two")
    assert disk_cache.recall("../key") is None


def test_clearing_removes_only_our_entries_and_spares_loaded_code(root):
    function = load(4).function("f")
    disk_cache.remember("key", b"text")
    (root / "notes.txt").touch()
    assert disk_cache.info() == disk_cache.CacheInfo(root, 1, 1, kernels()[0].stat().st_size + 4)
    assert disk_cache.clear().kernels == 1
    assert disk_cache.info() == disk_cache.CacheInfo(root, 0, 0, 0)
    assert (root / "notes.txt").exists()
    assert function(b"") == 4
