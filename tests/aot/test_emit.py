"""What `Frontier.emit` writes works without Python."""

import ctypes
import shutil
import subprocess
import sys

import numpy as np
import pytest
from emitted import Program
from oracle import dense, random_dense, random_sparse
from reference_kernels import KERNELS, operands_of

import sparseauto as sa

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler on the path")


@pytest.mark.thorough
def test_the_dispatcher_follows_the_widths_on_several_threads(tmp_path):
    text = "ij,jk,kl->il"
    program = Program(tmp_path, sa.search(text, {"B": "csr"}), text, "-fopenmp")
    heavy = dense(random_sparse((700, 3000), 0.02))
    heavy[5] = 1
    B, ran = sa.tensor(heavy, "csr"), {}
    for k, l in [(200, 7), (7, 200), (1, 1), (0, 3), (3, 0), (16, 16), (16, 64), (64, 64)]:
        ran[k] = program.check(B, random_dense(3000, k), random_dense(k, l))
    assert "A += BT" in ran[200] and "T += BC" in ran[7]
    program.check(sa.tensor(np.zeros((0, 4)), "csr"), random_dense(4, 3), random_dense(3, 2))

    program.write(B, random_dense(3000, 2), random_dense(2, 2))
    np.full(B.nnz, 3000, np.int32).tofile(tmp_path / "crd1")
    assert program.start().returncode == 3


@pytest.mark.thorough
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


@pytest.mark.thorough
def test_a_formula_without_openmp(tmp_path):
    formula = "A(i,j) = B(i,j) * sigmoid(sum(k, C(i,k) * D(j,k)))"
    compiler = "clang" if shutil.which("clang") else "cc"
    program = Program(tmp_path, sa.search(formula, {"B": "dcsr"}), "ij,ik,jk->ij", compiler=compiler)
    B, C, D = sa.tensor(random_sparse((30, 20), 0.1), "dcsr"), random_dense(30, 21), random_dense(20, 21)
    program.check(B, C, D, expected=dense(B) / (1 + np.exp(-C @ D.T)), kept=dense(B) != 0)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("rules", "below", "offset"), [("default", "j < i", -1), ("published", "j + 2 <= i", -2)]
)
def test_a_formula_that_compares_coordinates(tmp_path, rules, below, offset):
    sa.search(f"A(i,k) = B(i,j) * ({below}) * C(j,k)", {"B": "csr"}, rules, ["k == 3"]).save(
        tmp_path / "a.json"
    )
    front = sa.Frontier.load(tmp_path / "a.json")
    B, C = sa.tensor(random_sparse((30, 20)), "csr"), random_dense(20, 3)
    expected = np.tril(dense(B), offset) @ C
    np.testing.assert_allclose(front(B, C), expected)
    Program(tmp_path, front, "ij,jk->ik").check(B, C, expected=expected)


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


ATTENTION = """
    P(i,j) = softmax(j in G(i,j), sum(k, Q(i,k) * Q(j,k)))
    Y(i,f) = P(i,j) * V(j,f)
    load(j) = P(i,j)
    return Y, P, load
"""


@pytest.mark.parametrize("widths", [["k == 8"], ["k == 5", "f == 19"]], ids=["others", "compiled in"])
def test_a_program_with_several_results(tmp_path, widths):
    code, header = sa.emit(ATTENTION, tmp_path / "layer.c", {"G": "csr"}, widths, dtype=float)
    assert "sa_runner1" in code.read_text()
    flags = ["-Wall", "-Wextra", "-Werror", "-O1", "-fopenmp", "-shared", "-fPIC"]
    subprocess.run(["cc", *flags, code, "-lm", "-o", tmp_path / "layer.so"], check=True)
    assert "int64_t i, j, k, f;" in header.read_text()
    (tmp_path / "call.py").write_text(CALL)  # in a process of its own, since it loads an OpenMP runtime
    G = random_sparse((900, 900), 0.03).tocsr()
    Q, V = random_dense(900, 5) / 4, random_dense(900, 19)
    np.savez(tmp_path / "in.npz", pos=np.int32(G.indptr), crd=np.int32(G.indices), G=G.data, Q=Q, V=V)
    subprocess.run([sys.executable, "call.py"], cwd=tmp_path, check=True, env={"OMP_NUM_THREADS": "3"})

    rows = np.repeat(np.arange(900), np.diff(G.indptr))
    P = np.zeros(G.shape)
    P[rows, G.indices] = np.exp(Q @ Q.T)[rows, G.indices]
    P /= np.maximum(P.sum(1, keepdims=True), 1e-300)
    got = np.load(tmp_path / "out.npz")
    for name, expected in [("Y", (P @ V).ravel()), ("P", P[rows, G.indices]), ("load", P.sum(0))]:
        np.testing.assert_allclose(got[name], expected, atol=1e-12)


CALL = """
import ctypes, numpy as np
code, x = ctypes.CDLL("./layer.so"), dict(np.load("in.npz"))
at = lambda array: array.ctypes.data_as(ctypes.c_void_p)
sizes, G = np.int64([900, 900, 5, 19]), np.uintp([x[name].ctypes.data for name in ("pos", "crd", "G")])
out = {name: np.full(code[f"layer_{name}_size"](at(sizes), at(G)), np.nan) for name in ("Y", "P", "load")}
run = lambda: code.layer(*map(at, (sizes, G, x["Q"], x["V"], *out.values())))
assert run() == 0
np.savez("out.npz", **out)
sizes[1] += 1
assert run() == 2, "i and j both run over the rows of Q"
"""


def test_sizes_whose_coordinates_would_round_are_invalid(tmp_path):
    code, header = sa.emit("a(i) = argmax(j in G(i,j), G(i,j))", tmp_path / "best.c", {"G": "csr"})
    assert "round for j > 16777216," in header.read_text()
    subprocess.run(["cc", "-shared", "-fPIC", code, "-lm", "-o", tmp_path / "best.so"], check=True)
    arrays, result = [np.int32([0, 1]), np.int32([2**24 - 1]), np.float32([1])], np.zeros(1, "float32")
    G, best = np.uintp([x.ctypes.data for x in arrays]), ctypes.CDLL(str(tmp_path / "best.so")).best
    for columns, status in [(2**24, 0), (2**24 + 1, 2)]:
        sizes = np.int64([1, columns])
        assert best(sizes.ctypes, G.ctypes, result.ctypes) == status
    assert result == 2**24 - 1


def test_a_program_that_needs_python_is_refused(tmp_path):
    with pytest.raises(sa.ScheduleError, match=r"program can be emitted: the pattern of"):
        sa.emit("P(i,j) = min(k in B(i,k) * B(k,j), B(i,k) + B(k,j))", tmp_path / "paths.c", {"B": "csr"})
    assert not list(tmp_path.iterdir())
