import os
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import sparseauto as sa

SPMM = "A(i,k) = B(i,j) * C(j,k)"


def drawn(shell, name, source, *options):
    """A random operand, which depends only on its name, shape, density, dtype and seed."""
    indices = ",".join("ijk"[: source.count("x") + 1])
    shell.text("run", f"A({indices}) = {name}({indices})", f"{name}={source}", "-o", "drawn.npz", *options)
    return sa.read("drawn.npz")


def test_a_formula_on_files_and_random_operands(shell, graph):
    C = np.random.default_rng(1).random((20, 5))
    np.save("features.npy", C)
    formula = "A(i,l) = B(i,j) * C(j,k) * D(k,l)"
    words = "B=graph.mtx", "C=features.npy", "--size", "l=7", "D=random", "-o", "A.npy"
    text = shell.text("run", formula, *words)
    assert "for j in B" in text and "\nrun " in text and "A: 30 x 7, float64, dense, written to A.npy" in text
    np.testing.assert_allclose(np.load("A.npy"), graph @ C @ drawn(shell, "D", "random:5x7").to_numpy())


def test_subscripts_with_an_ellipsis_and_operands_by_position(shell, graph):
    X = np.random.default_rng(1).random((2, 3, 20))
    np.save("X.npy", X)
    shell.text("run", "ij,...j->...i", "graph.mtx", "X.npy", "-o", "A.npy")
    np.testing.assert_allclose(np.load("A.npy"), X @ graph.T)


def test_a_sparse_result_in_a_chosen_format(shell, graph):
    words = "B=graph.mtx", "C=graph.mtx", "--format", "csc", "--format", "B=dcsr", "-o", "A.mtx.gz"
    report = shell.json("run", "ij,kj->ik", *words, "--threads", "1", "--memory-limit", "1.5MiB")
    assert (report["result"]["format"], report["operands"]["B"]["format"]) == ("csc", "dcsr")
    np.testing.assert_allclose(scipy.io.mmread("A.mtx.gz").toarray(), graph @ graph.T)


def test_numbers_and_operands_named_as_options(shell, graph):
    report = shell.json("run", "s = out * relu(dtype(i,j))", "out=-2.5", "dtype=graph.mtx")
    assert report["result"]["value"] == pytest.approx(-2.5 * graph.sum())
    assert shell.json("run", "s = a * B(i,j)", "a=inf", "B=graph.mtx")["result"]["value"] == "inf"


def test_without_a_file_the_result_is_previewed(shell):
    sa.write("B.tns", sa.tensor(([1.5, 4.0], [[0, 2], [1, 0]]), shape=(3, 2)))
    assert shell.text("run", "ij->ji", "B=B.tns").endswith("(0, 2)  4.0\n(1, 0)  1.5\n")
    assert shell.text("run", "ij->j", "B=B.tns").endswith("[4.  1.5]\n")


def test_random_operands_are_seeded_and_have_the_density_asked_for(shell):
    first, again = (drawn(shell, "B", "random:40x50x6:0.01") for _ in range(2))
    assert (first.shape, first.nnz) == ((40, 50, 6), 120)
    np.testing.assert_array_equal(first.to_numpy(), again.to_numpy())
    for other in (
        drawn(shell, "B", "random:40x50x6:0.01", "--seed", "1"),
        drawn(shell, "C", "random:40x50x6:0.01"),
    ):
        assert not np.array_equal(first.to_numpy(), other.to_numpy())


@pytest.mark.parametrize("sizes", [["--size", "i=40,j=50"], ["--size", "i=40", "j=50"]])
def test_a_density_alone_takes_its_shape_from_the_sizes(shell, sizes):
    B = shell.json("run", "ij->i", "B=random:1e-2", *sizes)["operands"]["B"]
    assert (B["shape"], B["entries"]) == ([40, 50], 20)


def test_a_shape_with_more_cells_than_can_be_numbered(shell):
    report = shell.json("run", "ijk->", "B=random:10000000x10000000x10000000:1e-19")
    assert report["operands"]["B"]["entries"] == 100 and 30 < report["result"]["value"] < 70


@pytest.mark.parametrize(
    ("stored", "options", "expected"),
    [("float32", [], "float32"), ("int32", [], "float64"), ("float64", ["--dtype", "float32"], "float32")],
)
def test_random_operands_take_the_float_dtype_of_the_files(shell, stored, options, expected):
    sp.save_npz("B.npz", sp.eye_array(4, dtype=stored, format="csr"))
    report = shell.json("run", SPMM, "B=B.npz", "C=random", "--size", "k=3", *options)
    assert report["operands"]["C"]["dtype"] == report["result"]["dtype"] == expected


def test_tuning_is_remembered(shell, graph, monkeypatch):
    monkeypatch.setenv("SPARSEAUTO_CACHE_DIR", "cache")
    shell.text("run", "ij->i", "B=graph.mtx", "--tune", "-o", "A.npy")
    np.testing.assert_allclose(np.load("A.npy"), graph.sum(1))
    assert shell.json("cache")["records"]
    monkeypatch.setattr("sparseauto.api.plan.fastest", lambda *_: pytest.fail("it is timed again"))
    shell.text("run", "ij->i", "B=graph.mtx", "--tune")


def test_the_advice_on_an_ambiguous_file_names_options_that_settle_it(shell):
    Path("B.tns").write_text("0 1 1 2.0\n1 2 2 3.0\n")
    err = shell("run", "ijk->", "B=B.tns")[2]
    assert "--base B=0,1,1" in err
    report = shell.json("run", "ijk->", "B=B.tns", "--base", "B=0,1,1", "--shape", "B=2x4x5")
    assert (report["operands"]["B"]["shape"], report["result"]["value"]) == ([2, 4, 5], 5.0)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("B=graph.mtx", "no value for C; add C=FILE or C=random"),
        ("B=graph.mtx C=random", "as in --size k=64"),
        ("B=graph.mtx C=random X=random", "X is not an operand; the operands are B, C"),
        ("B=graph.mtx B=random", "B is given twice"),
        ("graph.mtx random random", "one argument too many"),
        ("B=absent.mtx C=random", "absent.mtx"),
        ("B=graph.mtx C=graph.mtx", "index 'j' has extent 20"),
        ("B=graph.mtx C=random:20", "C has shape (20,), but the formula gives it 2 indices"),
        ("B=graph.mtx C=random:20x3:1.5", "density from 0.0 to 1.0"),
        ("B=graph.mtx C=random:many", "cannot read C=random:many"),
        ("B=graph.mtx C=random --size k=2,j=3", "--size gives j=3, but the operands give j=20"),
        ("B=graph.mtx C=random --size k=2,k=3", "--size is given twice for k"),
        ("B=graph.mtx C=random --size z=2", "--size names 'z'"),
        ("B=graph.mtx C=random --size k=-2", "not a whole number"),
        ("B=graph.mtx C=random --size k=1000000000000000", "the random operand C needs"),
        ("B=random:100000000x100000000:0.5 C=random:1x1", "the random operand B needs"),
        ("B=graph.mtx C=random:20x3 --dtype int32", "B holds float64 values that int32 cannot"),
        ("B=graph.mtx C=random:20x3 --dtype object", "not a dtype"),
        ("B=graph.mtx C=random:20x3 --format dss", "has 3 levels"),
        ("B=graph.mtx C=random:20x3 --threads 0", "threads must be at least 1"),
        ("B=graph.mtx C=random:20x3 --memory-limit lots", "not a size"),
        ("B=graph.mtx C=random:20x3 --shape C=20x3", "--shape names 'C'"),
        ("B=graph.mtx C=random:20x3 --shape 3x3", "--shape B=3,3 was given"),
        ("B=graph.mtx C=random:20x3 -o absent/A.npy", "there is no folder absent"),
        ("B=graph.mtx C=random:20x3 -o A.xls", "must end in"),
        ("B=graph.mtx C=random:20x3 --fast", "unrecognized arguments: --fast"),
    ],
)
def test_a_mistake_gets_one_line(shell, graph, words, message):
    assert message in shell.error("run", SPMM, *words.split())
    assert os.listdir() == ["graph.mtx"]


def test_a_syntax_error_has_a_caret_and_comes_before_any_file_is_read(shell):
    status, _, err = shell("run", "A(i) = B(i,j) * * C(j)", "B=absent.mtx")
    formula, caret = err.splitlines()[1:]
    assert status == 1 and formula[caret.index("^") :] == "* C(j)"


def test_a_real_matrix(shell, shared_data):
    path = shared_data / "matrices/bcsstk17.mtx.gz"
    shell.text(
        "run", "ij,jk,kl->il", f"B={path}", "C=random", "D=random", "--size", "k=32,l=64", "-o", "A.npy"
    )
    C, D = drawn(shell, "C", "random:10974x32").to_numpy(), drawn(shell, "D", "random:32x64").to_numpy()
    B = sp.csr_array(scipy.io.mmread(path))
    assert np.all(np.abs(np.load("A.npy") - B @ C @ D) <= 1e-12 * (abs(B) @ C @ D))


def test_a_real_tensor(shell, shared_data):
    path = shared_data / "tensors/fb15k-237.tns.gz"
    shell.text(
        "run", "ijk,jl,km->ilm", f"B={path}", "C=random", "D=random", "--size", "l=5,m=8", "-o", "A.npy"
    )
    C, D = drawn(shell, "C", "random:237x5").to_numpy(), drawn(shell, "D", "random:14541x8").to_numpy()
    entries = np.loadtxt(path)
    i, j, k = entries[:, :3].T.astype(int) - 1
    expected = np.zeros((14541, 5, 8))
    np.add.at(expected, i, np.einsum("e,el,em->elm", entries[:, 3], C[j], D[k]))
    np.testing.assert_allclose(np.load("A.npy"), expected)
