"""Searching, selecting and calling."""

import os
import pickle
import subprocess
import sys
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from oracle import assert_same, check_einsum, dense, random_dense, random_sparse
from reference_kernels import KERNELS, operands_of

import sparseauto as sa
from sparseauto.aot.variants import KernelForm
from sparseauto.runtime import library

SPMM, CHAIN = "ij,jk->ik", "ij,jk,kl->il"
CSR = {"B": "csr"}


@cache
def searched(text, format="csr", rules="default", constraints=()):
    return sa.search(text, {"B": format}, rules, constraints)


@pytest.mark.filterwarnings("ignore::sparseauto.ConstraintWarning")
@pytest.mark.parametrize("number", [1, 3, 4, 5, 6, 7, 8])
def test_published_frontiers_compute_their_kernels(number):
    kernel = KERNELS[number]
    front = sa.search(kernel.subscripts, kernel.formats, "published", kernel.constraints)
    assert set(kernel.published) <= {schedule.brackets() for schedule in front.schedules}
    assert front.stages[-1].schedules == len(front.schedules)
    operands = operands_of(kernel)
    assert front.select(*operands) in front.candidates
    check_einsum(kernel.subscripts, *operands, run=front)


@pytest.mark.thorough
@pytest.mark.parametrize(("number", "shape"), [(2, (20_000, 20_000)), (5, (100, 3000, 40_000))])
def test_the_published_winners_are_selected(number, shape):
    kernel, rng = KERNELS[number], np.random.default_rng(0)
    front = sa.search(kernel.subscripts, kernel.formats, "published", kernel.constraints)
    coords = [rng.integers(0, extent, 100_000) for extent in shape]
    B = sa.tensor((np.ones(100_000), coords), kernel.formats["B"], shape=shape)
    terms = kernel.subscripts.split("->")[0].split(",")
    extents = dict(zip(terms[0], shape, strict=True))
    others = [np.zeros([extents.get(index, 16) for index in term]) for term in terms[1:]]
    assert front.select(B, *others).brackets() == kernel.published[number == 5]


@pytest.mark.thorough
def test_selection_follows_the_widths():
    front, B = searched(CHAIN), sp.random_array((3000, 3000), density=0.02, format="csr", rng=0)
    for k, l, walked in [(256, 8, "l"), (8, 256, "k")]:
        chosen = front.select(B, D=np.zeros((k, l)), C=np.zeros((3000, k)))
        assert chosen in front.schedules
        narrow = {"i": 0, "j": 0, "nnz_B": 1, "k": k, "l": l}
        assert chosen.time.at(**narrow) == narrow[walked]


@pytest.mark.thorough
def test_every_tuned_variant_is_right_at_awkward_widths():
    front = searched(CHAIN)
    assert front.stages[-1].schedules == len(front.schedules)
    assert any(variant.widths for variant in front._variants)
    for variant in front._variants[::3]:
        widths = dict(variant.widths) or {"k": 37, "l": 101}
        alone = sa.Frontier(front._findings)
        alone._variants = (variant,)
        B = sp.csr_array(random_sparse((101, 50)))
        check_einsum(CHAIN, B, random_dense(50, widths["k"]), random_dense(*widths.values()), run=alone)


def test_operands_of_other_layouts_and_dtypes():
    front, B, C = searched(SPMM), random_sparse((9, 8)), random_dense(8, 12)
    for sparse in (B, sp.csr_matrix(B), sp.csc_array(B), sa.tensor(B, "dcsr"), sp.csr_array((9, 8))):
        for array in (C, C[:, ::2], np.asfortranarray(C), C[:, :1], C[:, :0], C.astype("float32")):
            check_einsum(SPMM, sparse, array, run=front)
    check_einsum(SPMM, B.astype(int), C.astype(int), run=front)
    out = np.empty((9, 12))
    assert front(B, C, out=out) is out
    assert_same(out, B @ C)


@pytest.mark.thorough
@pytest.mark.parametrize("rules", ["default", "published"])
def test_sparse_results_diagonals_and_formulas(rules):
    B, C, x = random_sparse((9, 9)), random_sparse((9, 9), seed=1), random_dense(9, 4)
    check_einsum("ij,jk->ik", B, C, run=sa.search("ij,jk->ik", {"B": "csr", "C": "csr"}, rules))
    check_einsum("ii,ik->k", B, x, run=sa.search("ii,ik->k", CSR, rules))
    check_einsum("ij,ji->i", B, C, run=sa.search("ij,ji->i", {"B": "csr", "C": "csr"}, rules))
    front = sa.search("Y(i,k) = relu(G(i,j) * X(j,k)) + a * X(i,k)", {"G": "csr"}, rules)
    assert_same(front(G=B, X=x, a=2.0), np.maximum(dense(B) @ x, 0) + 2 * x)
    front = sa.search("S(i,j) = P(i,j) + Q(i,j)", {"P": "csr", "Q": "csr"}, rules)
    assert_same(front(B, C), dense(B) + dense(C))


def test_operands_outside_the_constraints_get_the_result_and_a_warning():
    front = searched(SPMM, constraints=("k == 4", "density_B < 0.5"))
    B = random_sparse((9, 8))
    check_einsum(SPMM, B, random_dense(8, 4), run=front)
    for _ in range(2):
        with pytest.warns(sa.ConstraintWarning, match="constraint 'k == 4':") as caught:
            result = front(B, random_dense(8, 5))
        assert caught[0].filename == __file__
        assert_same(result, B @ random_dense(8, 5))
    with pytest.warns(sa.ConstraintWarning, match="density_B"):
        front.select(random_sparse((9, 8), 0.9), random_dense(8, 4))


def test_a_repeated_call_is_not_decided_again_unless_its_levels_differ(monkeypatch):
    front, C = searched(SPMM, "dcsr", "published", ("nnz_B_0 < 3",)), random_dense(4, 2)
    row, column = (
        sa.tensor((np.ones(4), at), "dcsr", shape=(4, 4)) for at in ([[0] * 4, range(4)], [range(4), [0] * 4])
    )
    front(row, C)
    with pytest.warns(sa.ConstraintWarning, match="nnz_B_0"):
        assert_same(front(column, C), dense(column) @ C)
    monkeypatch.setattr(front, "_decided", None)
    assert_same(front(row, 2 * C), dense(row) @ C * 2)


def test_questions_survive_pickling():
    kernel = KERNELS[4]
    front = pickle.loads(pickle.dumps(searched(CHAIN, rules="published", constraints=(*kernel.constraints,))))
    assert front.why_dropped(sa.schedule(CHAIN, CSR)).by in front.schedules
    assert front.why_dropped(front.schedules[0]) is None
    assert 8 <= front.needed_at(front.schedules[0])["k"] <= 256
    assert searched(CHAIN).why_dropped(searched(CHAIN).candidates[0]) is None
    with pytest.raises(sa.Error, match="tuned variant"):
        searched(CHAIN).needed_at(searched(CHAIN).candidates[0])


def test_refusals():
    front, B, C = searched(SPMM), random_sparse((9, 8)), random_dense(8, 3)
    for call, message in [
        (lambda: front(B), "takes 2 operands"),
        (lambda: front(B, X=C), "'X' is no operand"),
        (lambda: front(dense(B), C), "B is dense"),
        (lambda: front(B, sp.csr_array(C)), "C is sparse"),
        (lambda: front.select(B, C[0]), "C must have 2 modes"),
        (lambda: front(B, C[1:]), "index 'j' has extent"),
        (lambda: front(B, C, out=np.empty((9, 3), int)), "cannot be cast"),
        (lambda: front.compile(index_dtypes=["int16"]), "int32 or int64"),
        (lambda: front.compile("text"), "dtype"),
        (lambda: front.why_dropped("i j k"), "give a schedule"),
        (lambda: sa.search(3), "as a str"),
        (lambda: sa.search(SPMM, CSR, constraints=["q < 3"]), "no size q"),
        (lambda: sa.search(SPMM, CSR, constraints=["k < 3", "k > 4"]), "'k < 3' and 'k > 4'"),
    ]:
        with pytest.raises(sa.Error, match=message):
            call()


def test_calls_load_only_what_was_compiled(monkeypatch):
    """Vast extents call for hashed workspaces, which must have been foreseen too."""
    front = sa.search(SPMM, {"B": "csr", "C": "csr"}, "published")
    binding = front._question.specimen("float64")[0]
    foreseen = {
        v.lowered(binding, KernelForm(False, vast))[1].source for v in front._variants for vast in (0, 1)
    }
    B, loaded, load = sp.csr_array(random_sparse((9, 8))), set(), library.load
    sa.einsum("ij->i", B)  # loads what all kernels share
    monkeypatch.setattr(library, "load", lambda source: loaded.add(source) or load(source))
    for width in (20, 10**9):
        C = sp.csr_array(
            ([2.0, 3.0], np.int32([3, width - 1]), np.int32([0, 1, 2, *[2] * 6])), shape=(8, width)
        )
        result = front(sa.tensor(B), sa.tensor(C))
        assert result.values.sum() == 2 * B[:, [0]].sum() + 3 * B[:, [1]].sum()
    assert len(loaded) == 2 and loaded <= foreseen


@pytest.mark.thorough
def test_a_new_process_needs_neither_solver_nor_compiler(tmp_path):
    searched(SPMM, constraints=("k == 4", "density_B < 0.5")).compile().save(tmp_path / "spmm.json")
    code = """
import sys, warnings
import numpy as np, scipy.sparse as sp, sparseauto as sa

def no_processes(event, arguments):
    assert event not in ("os.posix_spawn", "subprocess.Popen"), arguments

sys.addaudithook(no_processes)
sys.modules["ziglang"] = None
warnings.simplefilter("ignore", sa.ConstraintWarning)
front, rng = sa.Frontier.load("spmm.json"), np.random.default_rng(0)
for dtype in "fd":
    for index in ("int32", "int64"):
        for rows, k in [(5, 4), (3000, 4), (700, 33)]:
            B = sp.random_array((rows, 900), density=0.05, format="csr", dtype=dtype, rng=rng)
            B.indices, B.indptr = B.indices.astype(index), B.indptr.astype(index)
            C = rng.random((k, 900), dtype).T
            assert front.select(B, C) in front.schedules
            np.testing.assert_allclose(front(B, C), B @ C, rtol=1e-4)
assert "z3" not in sys.modules
"""
    environment = {name: value for name, value in os.environ.items() if name != "CC"} | {"PATH": ""}
    environment["SPARSEAUTO_CACHE_DIR"] = str(Path(environment["SPARSEAUTO_CACHE_DIR"]).resolve())
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "")
