"""Programs with several results, through run, explain and bench."""

from pathlib import Path

import numpy as np
import pytest
from oracle import assert_same

import sparseauto as sa

PROGRAM = """
    d(i) = B(i,j)  # degrees
    P(i,j) = B(i,j) / d(i)
    m(j) = max(i, P(i,j))
    return m, P
"""


def shares(graph):
    return graph / np.maximum(graph.sum(axis=1, keepdims=True), 1e-300)


@pytest.mark.parametrize("files", [("P=p.mtx", "m=m.npy"), ("m.npy", "p.mtx")])
def test_each_result_goes_to_its_file(shell, graph, files):
    report = shell.json("run", PROGRAM, "graph.mtx", "-o", files[0], "-o", files[1])
    assert {name: facts["file"] for name, facts in report["results"].items()} == {"m": "m.npy", "P": "p.mtx"}
    assert report["result"] == report["results"]["P"]
    assert_same(np.load("m.npy"), shares(graph).max(axis=0))
    assert_same(sa.read("p.mtx"), shares(graph))


def test_a_program_in_a_file_and_a_format_for_one_result(shell, graph):
    Path("shares.txt").write_text(PROGRAM, encoding="utf-8-sig")
    out = shell.text("run", "@shares.txt", "B=graph.mtx", "--format", "P=csc", "-o", "P=p.npz")
    assert "\nm: " in out and "written to p.npz" in out
    assert sa.read("p.npz").format == "csc"
    assert "cannot read absent.txt" in shell.error("run", "@absent.txt")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["-o", "a.npy"], "-o m=m.npy -o P=P.npy"),
        (["-o", "m=a.npy", "-o", "P=a.npy"], "a file of its own"),
        (["-o", "d=a.npy"], "can only name m, P"),
        (["-o", "m=a.npy", "-o", "P=a.xls"], "must end in"),
    ],
)
def test_wrong_files_are_refused_before_any_is_written(shell, graph, words, message):
    assert message in shell.error("run", PROGRAM, "graph.mtx", *words)
    assert not Path("a.npy").exists()


def test_a_random_operand_takes_its_extent_through_an_earlier_result(shell, graph):
    report = shell.json("run", "d(i) = B(i,j); s = d(n) * x(n)", "graph.mtx", "x=random")
    assert report["operands"]["x"]["shape"] == [30]


def test_explain_and_bench_take_programs(shell, graph):
    assert "max=" in shell.text("explain", PROGRAM, "graph.mtx", "--html", "plan.html")
    assert "return m, P" in Path("plan.html").read_text()
    contenders = shell.json("bench", PROGRAM, "graph.mtx")["contenders"]
    assert contenders["unfused"]["difference"] < 1e-12
    assert "only a product" in contenders["pairwise"]["skipped"]
