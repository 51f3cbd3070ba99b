import json

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

from sparseauto.api import choices
from sparseauto.cli import main
from sparseauto.reporting import Repeats


class Shell:
    """Runs commands in this process, in an empty folder."""

    def __init__(self, capsys):
        self.capsys = capsys

    def __call__(self, *words):
        try:
            status = main(words)
        except SystemExit as exit:
            status = exit.code
        return status, *self.capsys.readouterr()

    def text(self, *words):
        status, out, err = self(*words)
        assert (status, err) == (0, "")
        return out

    def json(self, *words):
        return json.loads(self.text(*words, "--json"), parse_constant=pytest.fail)

    def error(self, *words):
        status, out, err = self(*words)
        assert status in (1, 2) and not out
        assert err.startswith("sparseauto: error: ") and err.count("\n") == 1
        return err


@pytest.fixture
def shell(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    # A real command has a process to itself, so the compilations of earlier tests must not make it warn.
    monkeypatch.setattr(choices, "_compilations", Repeats(choices._compilations.limit))
    return Shell(capsys)


@pytest.fixture
def graph(shell):
    """The dense copy of the matrix in graph.mtx."""
    matrix = sp.random_array((30, 20), density=0.2, rng=np.random.default_rng(0))
    scipy.io.mmwrite("graph.mtx", matrix)
    return matrix.toarray()
