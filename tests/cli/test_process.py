"""Help, terminals, pipes and signals."""

import os
import pty
import re
import shlex
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import sparseauto as sa
from sparseauto.cli import COMMANDS

PROGRAM = [sys.executable, "-m", "sparseauto"]
MANUAL = Path(__file__).parents[2] / "docs/cli.md"


def test_version(shell):
    assert shell.text("--version") == f"sparseauto {sa.__version__}\n"


@pytest.mark.parametrize("words", [[], ["walk"], ["run"], ["cache", "burn"]])
def test_misuse_points_to_the_help(shell, words):
    assert "--help" in shell.error(*words)


@pytest.mark.thorough
@pytest.mark.parametrize("command", [None, *COMMANDS])
def test_the_examples_in_the_help_run(shell, graph, command, monkeypatch):
    monkeypatch.setenv("SPARSEAUTO_CACHE_DIR", "cache")
    np.save("features.npy", np.ones((20, 4)))
    examples = shell.text(*filter(None, [command, "--help"])).partition("examples:\n")[2].strip().splitlines()
    assert examples
    for example in examples:
        assert shell.text(*shlex.split(example)[1:])


@pytest.mark.parametrize("command", COMMANDS)
def test_the_manual_names_every_command_and_option(shell, command):
    options = set(re.findall(r"(?<![\w-])--[a-z][a-z-]+", shell.text(command, "--help")))
    manual = MANUAL.read_text()
    assert [word for word in (f"sparseauto {command}", *options) if word not in manual] == []


def test_a_closed_pipe_is_no_error_message():
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run([*PROGRAM, "info"], stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")


def test_ctrl_c_while_planning(shell, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr("sparseauto.plan", interrupt)
    assert shell("run", "i->", "B=random:5") == (130, "", "sparseauto: interrupted\n")


def test_a_terminal_shows_progress_and_ctrl_c_ends_a_kernel(tmp_path):
    endless = "s = exp(a(i) * b(j) * c(k))", "a=random:20000", "b=random:20000", "c=random:20000"
    screen, terminal = pty.openpty()
    process = subprocess.Popen(
        [*PROGRAM, "run", *endless, "--threads", "1", "-o", "s.npy"],
        stderr=terminal,
        cwd=tmp_path,
        env=os.environ | {"TERM": "xterm"},
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    )
    os.close(terminal)
    try:
        shown = b""
        while shown.count(b"running") < 4:  # redrawn, so the kernel has started
            shown += os.read(screen, 4096)
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == -signal.SIGINT
    finally:
        process.kill()
        process.wait()
        os.close(screen)
    assert b"searching and compiling" in shown and not os.listdir(tmp_path)
    assert shown.rfind(b"\x1b[?25h") > shown.rfind(b"\x1b[?25l"), "the cursor is left hidden"
