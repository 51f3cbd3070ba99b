"""What `Frontier.emit` writes works without Python."""

import shutil
import subprocess

import numpy as np
import pytest
from emitted import Program
from oracle import dense, random_dense, random_sparse
from reference_kernels import KERNELS, operands_of

import sparseauto as sa

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler on the path")


def test_the_dispatcher_follows_the_widths_on_several_threads(tmp_path):
    text = "ij,jk,kl->il"
    program = Program(tmp_path, sa.search(text, {"B": "csr"}), text, "-fopenmp")
    heavy = dense(random_sparse((700, 3000), 0.02))
    heavy[5] = 1
    B, ran = sa.tensor(heavy, "csr"), {}
    for k, l in [(200, 7), (7, 200), (1, 1), (0, 3), (3, 0)]:
        ran[k] = program.check(B, random_dense(3000, k), random_dense(k, l))
    assert "A += BT" in ran[200] and "T += BC" in ran[7]
    program.check(sa.tensor(np.zeros((0, 4)), "csr"), random_dense(4, 3), random_dense(3, 2))

    program.write(B, random_dense(3000, 2), random_dense(2, 2))
    np.full(B.nnz, 3000, np.int32).tofile(tmp_path / "crd1")
    assert program.start().returncode == 3


@pytest.mark.parametrize("number", [1, 5, 7, 8])
def test_published_frontiers_choose_as_in_python(tmp_path, number):
    kernel = KERNELS[number]
    front = sa.search(kernel.subscripts, kernel.formats, "published", kernel.constraints)
    program = Program(tmp_path, front, kernel.subscripts, "-O1", "-fopenmp", dtype="float64", index="int64")
    for width in (3, 40):
        operands = operands_of(kernel, 40, width)
        kept = dense(operands[0]).any(axis=2) if number == 7 else ...
        with pytest.warns(sa.ConstraintWarning):
            assert program.check(*operands, kept=kept) == front.select(*operands).brackets()


def test_a_formula_without_openmp(tmp_path):
    formula = "A(i,j) = B(i,j) * sigmoid(sum(k, C(i,k) * D(j,k)))"
    compiler = "clang" if shutil.which("clang") else "cc"
    program = Program(tmp_path, sa.search(formula, {"B": "dcsr"}), "ij,ik,jk->ij", compiler=compiler)
    B, C, D = sa.tensor(random_sparse((30, 20), 0.1), "dcsr"), random_dense(30, 21), random_dense(20, 21)
    program.check(B, C, D, expected=dense(B) / (1 + np.exp(-C @ D.T)), kept=dense(B) != 0)


def test_names_that_c_reserves_are_changed(tmp_path):
    front = sa.search("I(int) = größe(int,NULL) * sizes(NULL)", {"größe": "csr"}, "published")
    front.emit(tmp_path / "my kernel.c")
    subprocess.run(["cc", "-Werror", "-include", "complex.h", "-c", "my kernel.c"], cwd=tmp_path, check=True)
    assert "int my_kernel(" in (tmp_path / "my kernel.h").read_text()


def test_refusals_write_nothing(tmp_path):
    def published(text, *sparse):
        return sa.search(text, dict.fromkeys(sparse, "csr"), "published")

    plain, path = published("ij,j->i", "B"), tmp_path / "kernel.c"
    for call, message in [
        (lambda: published("ij,jk->ik", "B", "C").emit(path), r"pattern of A\(i,k\)"),
        (lambda: published("ij,ji->i", "B", "C").emit(path), "as it is stored"),
        (lambda: published("ii,i->i", "B").emit(path), "diagonals"),
        (lambda: plain.emit(path, dtype=int), "float32 or float64"),
        (lambda: plain.emit(path, index_dtype="uint8"), "int32 or int64"),
        (lambda: plain.emit(path, name="a b"), "cannot name"),
        (lambda: plain.emit(path, name="real"), "has a use for"),
        (lambda: plain.emit(tmp_path / "main.c"), "has a use for"),
        (lambda: plain.emit(tmp_path / "kernel.h"), "ends in .c"),
        (lambda: plain.emit(tmp_path / "missing" / "kernel.c"), "cannot write"),
    ]:
        with pytest.raises(sa.Error, match=message):
            call()
    assert not list(tmp_path.iterdir())
