"""Small C programs, and a way to try them in a new process."""

import os
import subprocess
import sys
import textwrap

# The chunks of `meet` wait for each other, up to a few seconds. It returns the most that ran at once.
MEETING = """
int usleep(unsigned);
typedef struct { int64_t threads, patience; int inside, most, done; } room;
static int attend(const void *context, int64_t chunk, int64_t chunks, char *scratch) {
    room *r = (room *)context;
    const int inside = ADD(r->inside, 1);
    for (int most; (most = LOAD(r->most)) < inside;) SWAP_IF(r->most, most, inside);
    for (int64_t i = 0; i < r->patience && LOAD(r->most) < r->threads; i++) usleep(1000);
    ADD(r->inside, -1), ADD(r->done, 1);
    return 0;
}
int meet(const int64_t *given) {
    room r = {given[0], given[1]};
    /* Waiting looks like a loss, for which a pool would be given a rest. */
    own_account = (account){MOST_CREDIT};
    for (int n = 0; n < SA_POOLS; n++) known[n].account = own_account;
    sa_share((sa_job){attend, &r, r.threads, r.threads, r.threads});
    return r.done == r.threads ? r.most : -1;
}
int borrowed_pool(const void *unused) { return current; }
"""

# Importing the whole package would take most of each test's time, and none of it is needed here.
PRELUDE = f"""
import ctypes, functools, importlib.util, os, signal, struct, sys, threading, time
sys.modules["sparseauto"] = importlib.util.module_from_spec(importlib.util.find_spec("sparseauto"))

def answer(number):
    from sparseauto.runtime import library
    return library.load("int f(const void *args) {{ return %d; }}" % number).function("f")(b"")

@functools.cache
def pool():
    from sparseauto.runtime import library, support, threads
    return threads.adopt(library.load(support.source(16) + {MEETING!r}))

def meet(count, patience=3000):
    from sparseauto.runtime import threads
    threads.limit()
    return pool().function("meet")(struct.pack("qq", count, patience))

def borrows(path, product):
    # Whether jobs come to run on the pool of a library, while they alternate with `product`.
    from sparseauto.runtime import neighbours, threads
    wanted = neighbours._pool_in(ctypes.CDLL(path))
    for _ in range(3000 if wanted else 0):
        product()
        assert meet(2) == 2
        number = pool().function("borrowed_pool")(b"")
        if number >= 0 and threads._listed[number] == wanted:
            return True
    return not wanted

def tasks():
    return set(os.listdir("/proc/self/task"))

def in_child(check):
    if not (child := os.fork()):
        signal.alarm(20)
        os._exit(0 if check() else 1)
    assert os.waitpid(child, 0)[1] == 0
"""


def start(script, **environment):
    """Start Python on `script`. A variable given as None is unset."""
    variables = {name: str(value) for name, value in (os.environ | environment).items() if value is not None}
    command = [sys.executable, "-c", PRELUDE + textwrap.dedent(script)]
    return subprocess.Popen(command, env=variables, text=True, stdout=subprocess.PIPE, stderr=subprocess.PIPE)


def finish(process):
    """The output and the complaints of a process that must succeed."""
    try:
        output, complaints = process.communicate(timeout=30)
    finally:
        process.kill()
    assert process.returncode == 0, complaints
    return output.strip(), complaints


def run(script, **environment):
    return finish(start(script, **environment))[0]
