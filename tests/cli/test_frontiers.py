"""The commands search and emit."""

from pathlib import Path

import sparseauto as sa

SEARCH = ["ij,jk,kl->il", "--format", "B=csr", "--rules", "published", "-c", "8 <= k", "-c", "8 <= l"]


def test_search_prints_and_saves_what_the_library_finds(shell):
    front = sa.search("ij,jk,kl->il", {"B": "csr"}, "published", ["8 <= k", "8 <= l"], skip=[1, 2])
    report = shell.json("search", *SEARCH, "--skip", "1,2", "-o", "front.json")
    assert [stage["name"] for stage in report["stages"]] == ["generated", "dominance"]
    assert {each["schedule"] for each in report["schedules"]} == {s.brackets() for s in front.schedules}
    assert sa.Frontier.load("front.json").schedules == front.schedules
    assert "* i k <t; j': t += BC, l: A += tD>" in shell.text("search", *SEARCH, "--compile")


def test_emit_takes_a_file_or_an_expression(shell):
    shell.text("search", *SEARCH, "-o", "front.json")
    assert shell.json("emit", "front.json", "-o", "one.c") == {"source": "one.c", "header": "one.h"}
    shell.text("emit", *SEARCH, "-o", "b.c", "--name", "one")
    assert Path("one.h").read_text() == Path("b.h").read_text()
    shell.text("emit", "front.json", "-o", "c.c", "--dtype", "float64", "--index-dtype", "int64")
    assert "const int64_t *pos1" in Path("c.h").read_text() and "double *A" in Path("c.h").read_text()
    assert "searched already" in shell.error("emit", "front.json", "-o", "d.c", "--rules", "default")


def test_errors(shell):
    assert "B=csr" in shell.error("search", "ij,j->i", "--format", "csr")
    assert "'X'" in shell.error("search", "ij,j->i", "--format", "X=csr")
    assert "'i < 2' and 'i > 3'" in shell.error("search", "ij,j->i", "-c", "i < 2", "-c", "i > 3")
    assert "stages 1, 2 and 3" in shell.error("search", "ij,j->i", "--skip", "4")
    assert "cannot read" in shell.error("emit", "missing.json", "-o", "one.c")
    sparse = ["--format", "B=csr", "--format", "C=csr", "--rules", "published"]
    assert "pattern" in shell.error("emit", "ij,jk->ik", *sparse, "-o", "one.c")
    assert not list(Path().iterdir())
