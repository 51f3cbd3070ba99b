import logging
import os
import pty
import re
import sys
import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from oracle import random_sparse

import sparseauto as sa
from sparseauto import reporting
from sparseauto.api import choices


def test_each_search_compilation_and_conversion_is_logged_with_its_time(caplog, tmp_path, monkeypatch):
    B = random_sparse((9, 9), 0.5).todok()
    sa.einsum("ij->", B)  # so that the code which all kernels share is there
    monkeypatch.setenv("SPARSEAUTO_CACHE_DIR", str(tmp_path))
    with caplog.at_level(logging.INFO, "sparseauto"):
        sa.evaluate("logged(i) = B(i,j) * x(j)", B, np.ones(9))
    assert {message.split()[0] for message in caplog.messages} == {"searched", "compiled", "converted"}
    assert all(re.search(r" in [\d.]+ ms$", message) for message in caplog.messages)


def test_a_loop_that_keeps_compiling_gets_one_warning(tmp_path, monkeypatch):
    sa.einsum("i->", np.ones(3))
    monkeypatch.setenv("SPARSEAUTO_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(choices, "_compilations", reporting.Repeats(2))
    with pytest.warns(sa.PerformanceWarning, match="pass it as an operand") as caught:
        for step in (1.5, 2e-9, 3):
            assert sa.evaluate(f"total = {step} * x(i)", np.ones(2)) == 2 * step
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize(("kind", "rows"), [(sp.coo_array, 71), (sp.lil_array, 72)])
def test_a_loop_that_keeps_converting_gets_one_warning(kind, rows, caplog):
    B = kind(random_sparse((rows, 73), 0.5))
    with (
        caplog.at_level(logging.INFO, "sparseauto"),
        pytest.warns(sa.PerformanceWarning, match=r"B.*sparseauto.tensor") as caught,
    ):
        for _ in range(50):
            sa.einsum("ij->ij", B)
    assert len(caught) == 1
    assert sum(message.startswith("converted") for message in caplog.messages) >= 50
    with warnings.catch_warnings(action="error"):
        T = sa.tensor(random_sparse((71, 79), 0.5), "coo")
        for _ in range(50):
            sa.einsum("ij->ij", T)


def test_only_long_work_shows_progress(monkeypatch):
    screen, terminal = pty.openpty()
    monkeypatch.setenv("TERM", "xterm")
    with open(terminal, "w") as stream:
        monkeypatch.setattr(sys, "stderr", stream)
        with reporting.progress("quick", delay=60):
            pass
        with reporting.progress("long", delay=0.01), reporting.progress("inner"):
            shown = b""
            while b"long" not in shown:
                shown += os.read(screen, 4096)
    os.close(screen)
    assert b"quick" not in shown and b"inner" not in shown
