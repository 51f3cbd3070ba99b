"""Imports run one way through the stages, names are unique, and importing the package is light."""

import ast
import os
import subprocess
import sys
from collections import Counter
from functools import cache
from graphlib import TopologicalSorter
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
PATHS = sorted(path.relative_to(SOURCE) for path in SOURCE.rglob("*.py"))


@cache
def syntax_of(path):
    return ast.parse((SOURCE / path).read_text())


def imports(syntax, package):
    """The line and dotted name of each import from sparseauto, inside functions and for types too."""
    for node in ast.walk(syntax):
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            origin = resolve_name("." * node.level + (node.module or ""), package)
            names = [f"{origin}.{alias.name}" for alias in node.names]
        else:
            continue
        yield from ((node.lineno, name) for name in names if name.partition(".")[0] == "sparseauto")


def imported_stages(syntax, package):
    for line, name in imports(syntax, package):
        _, *rest = name.split(".")
        yield line, rest[0] if rest and rest[0] in RANKS else "__init__"


def test_every_form_of_import_is_seen():
    code = "import numpy, sparseauto\nfrom sparseauto import api\ndef f():\n    from ..cli.run import x"
    found = imported_stages(ast.parse(code), "sparseauto.files")
    assert list(found) == [(1, "__init__"), (2, "api"), (4, "cli")]


def test_each_stage_imports_only_from_those_before_it():
    stage_of = {path: path.parts[1].removesuffix(".py") for path in PATHS}
    assert set(STAGES) <= set(stage_of.values()) <= set(RANKS), "give a new package its place above"
    backwards = [
        f"{path}:{line} imports from {stage}"
        for path, own in stage_of.items()
        for line, stage in imported_stages(syntax_of(path), ".".join(path.parts[:-1]))
        if stage != own and RANKS[stage] >= RANKS[own] and {stage, own} != {"api", "pipeline"}
    ]
    assert not backwards


def test_no_modules_import_each_other_in_a_circle():
    modules = {".".join(path.with_suffix("").parts).removesuffix(".__init__"): path for path in PATHS}
    graph = {
        module: {
            name if name in modules else name.rpartition(".")[0]
            for _, name in imports(syntax_of(path), ".".join(path.parts[:-1]))
        }
        for module, path in modules.items()
    }
    assert set(TopologicalSorter(graph).static_order()) == set(modules)


def test_no_two_files_or_classes_share_a_name():
    names = Counter(path.name for path in PATHS if path.name != "__init__.py")
    names.update(
        node.name for path in PATHS for node in syntax_of(path).body if isinstance(node, ast.ClassDef)
    )
    assert [name for name, count in names.items() if count > 1] == []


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
