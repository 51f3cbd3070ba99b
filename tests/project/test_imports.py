"""Imports run one way through the stages, and importing the package is light."""

import ast
import os
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

SOURCE = Path(__file__).parents[2] / "src"
STAGES = [
    "errors",
    "reporting",
    "formats",
    "notation",
    "ir",
    "rewriting",
    "gradients",
    "machine",
    "storage",
    "scheduler",
    "pruning",
    "loops",
    "codegen",
    "lowering",
    "runtime",
    "files",
    "api",
    "aot",
    "tracing",
    "__init__",
]
# These may import any stage, but not each other.
ON_TOP = ["cli", "dask", "tensorly", "torch"]
RANKS = {name: rank for rank, name in enumerate(STAGES)} | dict.fromkeys(ON_TOP, len(STAGES))
RANKS["pipeline"] = RANKS["api"]  # It stands between the parts of api that bind and those that call.
RANKS["pyg"] = len(STAGES) + 1  # It builds on torch.
RANKS["__main__"] = len(STAGES) + 1


def imported_stages(code, package):
    """The line and stage of each import from sparseauto, inside functions too."""
    for node in ast.walk(ast.parse(code)):
        if isinstance(node, ast.Import):
            modules = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            origin = resolve_name("." * node.level + (node.module or ""), package)
            modules = [f"{origin}.{alias.name}" for alias in node.names]
        else:
            continue
        for root, *rest in (module.split(".") for module in modules):
            if root == "sparseauto":
                yield node.lineno, rest[0] if rest and rest[0] in RANKS else "__init__"


def test_every_form_of_import_is_seen():
    code = "import numpy, sparseauto\nfrom sparseauto import api\ndef f():\n    from ..cli.run import x"
    assert list(imported_stages(code, "sparseauto.files")) == [(1, "__init__"), (2, "api"), (4, "cli")]


def test_each_stage_imports_only_from_those_before_it():
    paths = sorted(path.relative_to(SOURCE) for path in SOURCE.rglob("*.py"))
    stage_of = {path: path.parts[1].removesuffix(".py") for path in paths}
    assert set(STAGES) <= set(stage_of.values()) <= set(RANKS), "give a new package its place above"
    backwards = [
        f"{path}:{line} imports from {stage}"
        for path, own in stage_of.items()
        for line, stage in imported_stages((SOURCE / path).read_text(), ".".join(path.parts[:-1]))
        if stage != own and RANKS[stage] >= RANKS[own] and {stage, own} != {"api", "pipeline"}
    ]
    assert not backwards


def test_importing_loads_nothing_heavy_and_writes_nothing(tmp_path):
    code = """
import os, sys
import scipy.sparse

def forbid_writing(event, arguments):
    opens_to_write = event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)
    if opens_to_write or event in ("os.mkdir", "os.posix_spawn", "subprocess.Popen"):
        print(event, arguments)

sys.addaudithook(forbid_writing)
import sparseauto, sparseauto.cli
print(*{"dask", "matplotlib", "rich", "torch", "z3"}.intersection(sys.modules))
"""
    places = dict.fromkeys(["HOME", "TMPDIR", "XDG_CACHE_HOME", "SPARSEAUTO_CACHE_DIR"], str(tmp_path))
    done = subprocess.run(
        [sys.executable, "-B", "-c", code],
        env=os.environ | places,
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert (done.stdout.strip(), done.stderr) == ("", "")
    assert not list(tmp_path.iterdir())
