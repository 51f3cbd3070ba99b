"""The command that measures everything puts each script's tables into the manual, and leaves none stale."""

import importlib
import sys
from pathlib import Path

import pytest

PRINTED = """progress
| product | cases | geometric mean | worst |
| --- | ---: | --- | --- |
| **all** | 2 | 2.00x | 1.00x (cora) |
| other | table |
| --- | --- |
| 1 | 2 |
"""


@pytest.fixture
def measure(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    return importlib.import_module("measure")


def test_each_section_has_a_script_and_one_place(measure):
    for name, section in measure.SECTIONS.items():
        assert (measure.figures.ROOT / "benchmarks" / section.command.split()[0]).is_file()
        assert measure.figures.read(name)


def test_a_run_replaces_its_figures_and_a_failed_run_removes_them(measure, monkeypatch, tmp_path):
    figures, page, script = measure.figures, tmp_path / "page.md", tmp_path / "benchmarks" / "products.py"
    names = [*measure.SECTIONS, "machine", "headline"]
    page.write_text(
        "".join(f"<!-- measured: {name} -->\n{figures.UNMEASURED}\n<!-- end -->\n" for name in names)
    )
    for folder in ("benchmarks", "matrices", "tensors"):
        (tmp_path / folder).mkdir()
    monkeypatch.setattr(figures, "ROOT", tmp_path)
    monkeypatch.setattr(figures, "PAGES", [page])
    monkeypatch.setattr(measure, "KEPT", tmp_path / "kept")
    monkeypatch.setattr(measure, "machine", lambda: "this one")
    monkeypatch.setattr(sys, "argv", ["measure.py", str(tmp_path), "--only", "products"])

    script.write_text(f"print({PRINTED!r})")
    assert measure.main() == 0
    assert [rows for _, rows in figures.tables_in(figures.read("products"))] == [
        [["**all**", "2", "2.00x", "1.00x (cora)"]],
        [["1", "2"]],
    ]
    assert figures.read("headline").endswith("| 2.00x | 1.00x |")

    script.write_text(f"print({PRINTED!r}); raise SystemExit(1)")
    assert measure.main() == "not measured: products"
    assert figures.read("products") == figures.read("headline") == figures.UNMEASURED
