"""Small C programs, and a way to try them in a new process."""

import os
import subprocess
import sys
import textwrap

# `meet` returns how many threads ran its worker. They wait for each other, up to a few seconds.
MEETING = """
#include <stdint.h>
int usleep(unsigned);
typedef struct { void (*run)(void (*)(void *), void *, unsigned, unsigned); int64_t threads, patience; } call;
typedef struct { const call *call; int arrived, left; } room;
static void attend(void *data) {
    room *r = data;
    __atomic_fetch_add(&r->arrived, 1, __ATOMIC_SEQ_CST);
    for (int64_t i = 0; i < r->call->patience; i++)
        if (__atomic_load_n(&r->arrived, __ATOMIC_SEQ_CST) < r->call->threads) usleep(1000);
    __atomic_fetch_add(&r->left, 1, __ATOMIC_SEQ_CST);
}
int meet(const call *c) {
    room r = {c, 0, 0};
    c->run(attend, &r, c->threads, 0);
    return r.left == r.arrived ? r.left : -1;
}
"""

# Importing the whole package would take most of each test's time, and none of it is needed here.
PRELUDE = f"""
import importlib.util, os, signal, struct, sys, threading, time
sys.modules["sparseauto"] = importlib.util.module_from_spec(importlib.util.find_spec("sparseauto"))

def answer(number):
    from sparseauto.runtime import library
    return library.load("int f(const void *args) {{ return %d; }}" % number).function("f")(b"")

def meet(count, patience=3000):
    from sparseauto.runtime import library, threads
    return library.load({MEETING!r}).function("meet")(struct.pack("Pqq", threads.driver(), count, patience))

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
