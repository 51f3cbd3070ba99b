"""The code for processors other than this one: run here, cross-compiled, and run under qemu-user."""

import re
import shutil
import subprocess
import sys

import numpy as np
import pytest
from emitted import Program
from oracle import assert_same, check_einsum, dense, random_dense, random_sparse
from reference_kernels import KERNELS, operands_of

import sparseauto as sa
from sparseauto.api import choices, contract
from sparseauto.machine import Machine, host
from sparseauto.runtime import support

# Vector bytes, registers, the compiler with its flags, and the emulator. qemu has no AVX-512.
PROCESSORS = {
    "neon": (16, 32, "aarch64-linux-gnu-gcc -march=armv8-a", "qemu-aarch64"),
    "sse2": (16, 16, "x86_64-linux-gnu-gcc -march=x86-64", "qemu-x86_64 -cpu Nehalem"),
    "avx2": (32, 16, "x86_64-linux-gnu-gcc -march=haswell", "qemu-x86_64 -cpu Haswell"),
    "avx512": (64, 32, "x86_64-linux-gnu-gcc -march=skylake-avx512", None),
}
ATTENTION = "A(i,l) = B(i,j) * sigmoid(sum(k, C(i,k) * D(j,k))) * E(j,l)"


def needs(*programs):
    for program in programs:
        if not shutil.which(program):
            pytest.skip(f"{program} is not installed")


@pytest.fixture
def processor(request, monkeypatch):
    """Generates code for another processor. Vector extensions let this one run it too."""
    vector_bytes, registers, compiler, emulator = PROCESSORS[request.param]
    machine, real = Machine(vector_bytes, registers, 32 << 10, 256 << 10, 4 << 20), host
    for name, module in list(sys.modules.items()):
        if name.startswith("sparseauto.") and vars(module).get("host") is real:
            monkeypatch.setattr(module, "host", lambda: machine)
    monkeypatch.setattr(contract, "_calls", contract.Recent(8))
    monkeypatch.setattr(choices, "_histories", contract.Recent(8))
    return machine, compiler.split(), (emulator or "").split()


@pytest.mark.thorough
@pytest.mark.parametrize("processor", PROCESSORS, indirect=True)
def test_kernels_are_right_and_cross_compile(processor, tmp_path):
    machine, compiler, _ = processor
    B = random_sparse((40, 40)).tocsr()
    cases = [
        (KERNELS[number].subscripts, [x.astype(dtype) for x in operands_of(KERNELS[number], 12, width)])
        for number, width, dtype in [(2, 21, "float32"), (5, 7, "float64"), (7, 32, "float32")]
    ]
    cases += [
        ("ij,jk->ik", [B, B]),
        ("ij,jk,ik->", [B, B, B]),
        ("ij,jk->ik", [B, random_dense(40, 5, dtype=complex)]),
    ]
    sources = [support.source(machine.vector_bytes)]
    for subscripts, operands in cases:
        plan = sa.plan(subscripts, *operands)
        check_einsum(subscripts, *operands, run=plan)
        sources.append(plan.source)
    C, D, E = (random_dense(40, 19, seed=seed) / 4 for seed in range(3))
    plan = sa.plan(ATTENTION, B, C, D, E)
    assert_same(plan(B, C, D, E), dense(B) / (1 + np.exp(-C @ D.T)) @ E)
    assert max(map(int, re.findall(r"\bv(\d+)\b", plan.source))) * 8 == machine.vector_bytes

    needs(compiler[0])
    for source in [*sources, plan.source]:
        command = [*compiler, "-O2", "-Werror", "-xc", "-c", "-", "-o", tmp_path / "kernel.o"]
        done = subprocess.run(command, input=source, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr[:3000]


@pytest.mark.thorough
@pytest.mark.parametrize("processor", ["neon", "sse2", "avx2"], indirect=True)
@pytest.mark.parametrize("text", [KERNELS[5].subscripts, ATTENTION], ids=["ttmc", "attention"])
def test_emitted_code_runs_under_qemu(processor, text, tmp_path):
    _, (compiler, *flags), emulator = processor
    needs(compiler, emulator[0])
    if text == ATTENTION:
        B = sa.tensor(random_sparse((300, 200)), "csr")
        C, D, E = (random_dense(rows, 21, seed=seed) / 4 for seed, rows in enumerate((300, 200, 200)))
        subscripts, formats, operands = "ij,ik,jk,jl->il", {"B": "csr"}, [B, C, D, E]
        expected = dense(B) / (1 + np.exp(-C @ D.T)) @ E
    else:
        subscripts, formats, operands, expected = (
            text,
            KERNELS[5].formats,
            operands_of(KERNELS[5], 20, 21),
            None,
        )
    front = sa.search(
        text,
        formats,
        constraints=["k == 21", "l == 21"] if text == ATTENTION else ["l == 21", "m == 21", "n == 21"],
    )
    flags += ["-O2", "-static", "-fopenmp"]
    Program(tmp_path, front, subscripts, *flags, compiler=compiler, emulator=emulator).check(
        *operands, expected=expected
    )
