"""`explain`, `bench`, `info` and `cache`."""

import os
import re
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest

import sparseauto as sa
from sparseauto.cli.bench import difference
from sparseauto.cli.pictures import Point, frontier, pattern

CHAIN = "ij,jk,kl->il", "B=random:300x300:0.02", "C=random", "D=random"


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data

    def of_class(self, tag, name):
        return [found for its, found in self.tags if its == tag and found.get("class") == name]


def test_explain_prints_the_plan(shell):
    report = shell.json("explain", *CHAIN, "--size", "k=4,l=32")
    assert shell.text("explain", *CHAIN, "--size", "k=4,l=32") == report["explanation"] + "\n"
    assert "Loop nest:" in report["explanation"] and len(report["alternatives"]) > 1


def test_the_page_is_self_contained_and_names_stay_text(shell):
    name = '<img src=x onerror="alert(1)">&amp;$source.tns'
    sa.write(name, sa.tensor(([1.0, 2.0], [[0, 3], [1, 4], [2, 5]]), shape=(4, 5, 6)))
    words = "A(i,größe) = B(i,j,k) * script(j,größe) * v(k)", f"B={name}", "script=random", "v=random:0.5"
    report = shell.json("explain", *words, "--size", "größe=8", "--html", "plan.html")
    html = Path("plan.html").read_text(encoding="utf-8")
    page = Page(html)
    assert name in page.text and report["expression"] in page.text and report["source"].strip() in page.text
    assert not {"img", "script", "link"} & {tag for tag, _ in page.tags}
    assert not any({"src", "href"} & set(attributes) for _, attributes in page.tags) and "url(" not in html
    assert len(page.of_class("svg", "pattern")) == 4 and len(page.of_class("circle", "pick")) == 1
    assert any(attributes.get("aria-label") == "loop tree" for _, attributes in page.tags)


def test_a_page_for_an_empty_operand(shell):
    shell.text("explain", "ij,j->i", "B=random:0x5:0.1", "C=random", "--html", "plan.html")
    assert len(Page(Path("plan.html").read_text()).of_class("circle", "pick")) == 1


def test_a_pattern_puts_rows_down_and_columns_across():
    picture = pattern(np.array([0, 2]), np.array([4, 1]), 3, 5)
    assert re.findall(r"M(\d+) (\d+)", picture) == [("4", "0"), ("1", "2")]


def test_the_frontier_leaves_out_a_schedule_that_is_slower_and_larger():
    costs = [sa.Cost(1, 10, 1e-1), sa.Cost(1, 100, 1.0), sa.Cost(1, 1000, 1e-2)]
    page = Page(frontier([Point(cost, "", "other") for cost in costs]))
    small, _, fast = page.of_class("circle", "other")
    [line] = page.of_class("path", "front")
    assert line["d"].startswith(f"M{small['cx']} {small['cy']}H{fast['cx']}V{fast['cy']}H")


@pytest.mark.parametrize(("sizes", "order"), [("k=2,l=128", "D (B C)"), ("k=128,l=2", "B (C D)")])
def test_bench_compares_three_ways_that_agree(shell, sizes, order):
    rows = shell.json("bench", *CHAIN, "--size", sizes)["contenders"]
    assert list(rows) == ["plan", "unfused", "pairwise"] and rows["pairwise"]["order"] == order
    for rival in rows["unfused"], rows["pairwise"]:
        assert rival["difference"] < 1e-12
        assert rival["ratio"] == pytest.approx(rival["seconds"] / rows["plan"]["seconds"])


@pytest.mark.thorough
def test_bench_leaves_out_a_nest_that_would_take_hours(shell):
    chain = "ab,bc,cd,de,ef,f->a", "random:300x300:0.1", *["random:300x300"] * 4, "random"
    text = shell.text("bench", *chain)
    assert re.search(r"unfused +not run: predicted to take [\d.,]+ h", text)
    assert "pairwise order: B (C (D (E (F G))))" in text


def test_bench_on_a_formula_that_is_no_product(shell, graph):
    rows = shell.json("bench", "A(i,j) = B(i,j) * exp(C(i,j))", "B=graph.mtx", "C=random")["contenders"]
    assert rows["unfused"]["difference"] < 1e-12 and "only a product" in rows["pairwise"]["skipped"]


def test_the_difference_of_results_with_other_patterns():
    expected = sa.tensor(([4.0, 1.0], [[0, 1], [0, 1]]), shape=(2, 2))
    assert difference(sa.tensor(([4.0, 2.0], [[0, 1], [0, 0]]), shape=(2, 2)), expected) == 0.5
    assert difference(sa.tensor(np.diag([4.0, 2.0])), expected) == 0.25
    assert difference(sa.tensor(np.diag([np.nan, 1.0])), expected) is None


def test_info_on_files(shell, graph):
    np.save("dense.npy", graph)
    sparse, dense = shell.json("info", "graph.mtx", "dense.npy")["files"]
    counts = np.count_nonzero(graph, axis=1)
    skew = np.mean(counts**2) / counts.mean() ** 2
    rows = {"extent": 30, "occupied": np.count_nonzero(counts), "mean": 4, "most": counts.max(), "skew": skew}
    assert sparse["modes"][0] == pytest.approx(rows) and dense["format"] == "dense"
    assert "30 x 20, float64, csr, 120 entries, density 0.2" in shell.text("info", "graph.mtx")


def test_info_on_the_machine_with_and_without_a_compiler(shell, monkeypatch):
    assert shell.json("info")["compiler"] in shell.text("info")
    monkeypatch.setenv("CC", "/no/such/cc")
    assert shell.json("info")["compiler"] is None and "correct or unset CC" in shell.text("info")


def test_cache_shows_and_clears(shell, monkeypatch):
    monkeypatch.setenv("SPARSEAUTO_CACHE_DIR", "cache")
    assert shell.json("cache")["kernels"] == 0 and not os.listdir()
    shell.text("run", "ij,jk->ik", "B=random:9x9:0.3", "C=random:9x211")
    held = shell.json("cache", "show")
    assert held["kernels"] > 0 and held["folder"] == os.path.realpath("cache")
    assert f"removed {held['kernels']} kernels" in shell.text("cache", "clear")
    assert shell.json("cache")["bytes"] == 0
