"""The examples in the manual run: each page's Python blocks, top to bottom, in an empty folder."""

import re
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
BLOCK = re.compile(r"^( *)```python[^\n]*\n(.*?)^\1```", re.MULTILINE | re.DOTALL)
OPTIONAL = [
    "dask",
    "distributed",
    "matplotlib",
    "opt_einsum",
    "pyttb",
    "sparse",
    "tensorly",
    "torch",
    "torch_geometric",
]
MISSING = re.compile(rf"No module named '({'|'.join(OPTIONAL)})'")


def script_of(page):
    """The page with only its Python left, so that a traceback gives the page's line numbers."""
    script = ""
    for block in BLOCK.finditer(page):
        script += "\n" * (page.count("\n", 0, block.start(2)) - script.count("\n"))
        script += textwrap.dedent(block[2])
    return script


def test_blocks_keep_their_lines():
    page = "Text\n```python\na = 1\n```\n```sh\nls\n```\n- item\n  ```python\n  b = 2\n  ```\n"
    assert script_of(page) == "\n\na = 1\n" + "\n" * 6 + "b = 2\n"


@pytest.mark.parametrize("page", [p for p in PAGES if script_of(p.read_text())], ids=lambda page: page.name)
def test_examples_run(page, tmp_path):
    script, folder = tmp_path / f"{page.stem}-page.py", tmp_path / "empty"
    script.write_text(script_of(page.read_text()))
    folder.mkdir()
    done = subprocess.run([sys.executable, script], cwd=folder, capture_output=True, text=True, timeout=600)
    if done.returncode and (missing := MISSING.search(done.stderr)):
        pytest.skip(f"{page.name} needs the optional package {missing[1]}; `make test-all` runs it")
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(), flags=re.DOTALL)
    targets = re.findall(r"\]\((?![a-z]+:)([^)#\s]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []
