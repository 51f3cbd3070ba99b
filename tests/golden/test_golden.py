"""The schedule and the C that fixed operands get on a fixed machine. Nothing is compiled.

After a change that is meant to alter them, run `pytest tests/golden --refresh-golden` and read the diff.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp

from sparseauto import pipeline
from sparseauto.api.binding import bind
from sparseauto.api.facts import measured
from sparseauto.api.operands import describe
from sparseauto.api.options import Options
from sparseauto.machine import Machine
from sparseauto.runtime import library

MACHINE = Machine(vector_bytes=32, registers=16, l1=2**15, l2=2**19, l3=2**25)
NODES = 20_000

# Row i has i % 12 entries, scattered by arithmetic, since random streams may change with NumPy.
rows = np.repeat(np.arange(NODES, dtype=np.int32), np.arange(NODES) % 12)
columns = (np.arange(len(rows)) * 7919 % NODES).astype(np.int32)
B = sp.csr_array((np.ones(len(rows), np.float32), (rows, columns)), (NODES, NODES))
x, X, W = (np.ones(shape, np.float32) for shape in (NODES, (NODES, 16), (16, 16)))

CASES = {
    "spmv": ("ij,j->i", B, x),
    "sddmm_spmm": ("ij,ik,jk,jl->il", B, X, X, X),
    "spmm_gemm": ("ij,jk,kl->il", B, X, W),
    "spgemm": ("ij,jk->ik", B, B),
    "softmax": ("Y(i,f) = softmax(j in G(i,j), a(i) + b(j)) * V(j,f)", B, x, x, X),
}


@pytest.mark.parametrize("name", CASES)
def test_schedule_and_code(name, request, monkeypatch):
    monkeypatch.setattr(library, "load_parts", lambda *_: None)
    text, *given = CASES[name]
    operands = describe(given)
    binding = bind(text, operands, Options().checked(), None)
    with measured(binding, operands, 4, 2**30) as problem:
        problem = replace(problem, machine=MACHINE)
        kernel = pipeline.build(binding, problem, pipeline.candidates(binding, problem)[0]).kernel
    found, path = (
        "\n\n".join([kernel.title, *kernel.parts[:-1]]) + "\n",
        Path(__file__).with_name(f"{name}.c"),
    )
    if request.config.getoption("--refresh-golden"):
        path.write_text(found)
    assert found == path.read_text()
