"""The examples of each page run, top to bottom in an empty folder, and print what the page shows.

An example is a block of Python, or a block of shell commands that all call `sparseauto`. What it prints
follows in a block with the title "Output", in which any time may differ. `--refresh-golden` rewrites those.
The output of shell commands may be left out.
"""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import sparseauto as sa
from sparseauto.notation import parse
from sparseauto.notation.operators import FUNCTIONS, INTERNAL, REDUCTIONS

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/**/*.md"))]
OUTPUT = '\n```text title="Output"\n'
EXAMPLE = re.compile(
    rf"^```(?P<language>python|sh)\n(?P<code>.*?)^```\n(?:{OUTPUT}(?P<shown>.*?)^```\n)?",
    re.MULTILINE | re.DOTALL,
)
# A time, the compiler's path, and a line that a slow machine leaves out.
VARYING = re.compile(r" *[\d.,]+(e[-+]\d+)? (s|ms|us)\b|(?<=lines of C with ).*|rerun .*\n")
OPTIONAL = ["dask", "distributed", "opt_einsum", "sparse", "tensorly", "torch", "torch_geometric"]
MISSING = re.compile(rf"No module named '({'|'.join(OPTIONAL)})'")
FIRST_CALLS = {"slow.md"}  # These show what happens with an empty cache.


def examples_in(text):
    return [
        found
        for found in EXAMPLE.finditer(text)
        if found["language"] == "python"
        or all(line.startswith(("sparseauto ", " ")) for line in found["code"].splitlines())
    ]


def is_shown(example, output):
    if example["language"] == "sh" and example["shown"] is None:
        return True
    return VARYING.sub("", output) == VARYING.sub("", example["shown"] or "")


def refreshed(text, outputs):
    """The page with these outputs in place of those that differ from them."""
    for example, output in reversed(list(zip(examples_in(text), outputs, strict=False))):
        if not is_shown(example, output):
            shown = f"{OUTPUT}{output}```\n" if output else ""
            text = f"{text[: example.end('code')]}```\n{shown}{text[example.end() :]}"
    return text


def run(page, text, folder):
    """The outputs of the examples that ran, and the process that ran them."""
    examples = [
        (e["language"], text.count("\n", 0, e.start("code")) + 1, e["code"]) for e in examples_in(text)
    ]
    given, printed, empty = folder / "examples.json", folder / "printed.json", folder / "empty"
    given.write_text(json.dumps([str(page), examples]))
    empty.mkdir()
    environment = os.environ | {"OMP_NUM_THREADS": "2", "COLUMNS": "110"}
    if page.name in FIRST_CALLS:
        environment["SPARSEAUTO_CACHE_DIR"] = str(folder / "cache")
    command = [sys.executable, Path(__file__).with_name("run_examples.py"), given, printed]
    done = subprocess.run(command, cwd=empty, env=environment, capture_output=True, text=True, timeout=600)
    return json.loads(printed.read_text()) if printed.exists() else [], done


def test_only_outputs_that_differ_are_refreshed():
    def page(*outputs):
        blocks = ("```python\nf()\n```\n" + (f"{OUTPUT}{each}```\n" if each else "") for each in outputs)
        return "```sh\nmake\n```\n" + "Text\n".join(blocks)

    before, printed = page("in 3 ms\n", "3 rows\n", "", "old\n"), ["in 1.5 s\n", "4 rows\n", "new\n", ""]
    assert refreshed(before, printed) == page("in 3 ms\n", *printed[1:])


@pytest.mark.thorough
@pytest.mark.parametrize("page", [p for p in PAGES if examples_in(p.read_text())], ids=lambda page: page.name)
def test_examples_print_what_is_shown(page, tmp_path, request):
    text = page.read_text()
    outputs, done = run(page, text, tmp_path)
    missing = done.returncode and MISSING.search(done.stderr)
    assert done.returncode == 0 or missing, done.stderr
    if request.config.getoption("--refresh-golden"):
        page.write_text(text := refreshed(text, outputs))
    for example, output in zip(examples_in(text), outputs, strict=not missing):
        assert is_shown(example, output), f"{example[0]}\nprints\n{output}\nIf so, pass --refresh-golden."
    if missing:
        pytest.skip(f"the rest of {page.name} needs the package {missing[1]}; `make test-all` runs it")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(), flags=re.DOTALL)
    targets = re.findall(r"\]\((?![a-z]+:)([^)#\s]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_leaves_nothing_out():
    language, api, errors = ((ROOT / f"docs/{name}.md").read_text() for name in ("formulas", "api", "einsum"))
    functions = [name for name, row in FUNCTIONS.items() if not row.symbol and name not in INTERNAL]
    assert [name for name in (*functions, *REDUCTIONS) if not re.search(rf"`{name}[`(]", language)] == []
    unlisted = [name for name in sa.__all__ if f"::: sparseauto.{name}\n" not in api]
    assert [name for name in unlisted if not re.search(rf"`(sa.)?{name}`", errors)] == []


@pytest.mark.parametrize("name", ["habits.md", "pyg.md"])
def test_the_formulas_in_tables_are_valid(name):
    formulas = re.findall(r"\| `(\w+\([\w,]+\) = [^`]*)`", (ROOT / "docs" / name).read_text())
    assert formulas and all(parse(formula).operands for formula in formulas)
