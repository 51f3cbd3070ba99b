"""Each way of installing runs the main job in a new environment, outside the checkout.

This downloads the dependencies three times, so only `make test-package` collects it.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
MAIN_JOB = """
import numpy as np, scipy.sparse as sp, sparseauto as sa

rng = np.random.default_rng(0)
B = sp.random_array((300, 300), density=0.05, format="csr", rng=rng)
C, D, E = rng.random((3, 300, 16))
assert np.allclose(sa.einsum("ij,ik,jk,jl->il", B, C, D, E), (B.toarray() * (C @ D.T)) @ E)
assert np.allclose(sa.einsum("ij,jk->ik", B, B).toarray(), (B @ B).toarray())
print(sa.__path__[0])
"""


def output(*command, cwd):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    environment["SPARSEAUTO_CACHE_DIR"] = str(cwd / "cache")
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def files_in(package):
    found = (path for path in package.rglob("*") if path.is_file() and "__pycache__" not in path.parts)
    return {path.relative_to(package).as_posix() for path in found}


@pytest.mark.parametrize("way", ["wheel", "sdist", "git"])
def test_an_install_runs_the_main_job(way, tmp_path):
    if way == "git":
        if not (ROOT / ".git").exists():
            pytest.skip("this is not a git checkout")
        requirement = f"git+{ROOT.as_uri()}"
        committed = ("git", "-C", ROOT / "src/sparseauto", "ls-tree", "-r", "--name-only", "HEAD")
        expected = set(output(*committed, cwd=tmp_path).splitlines())
    else:
        output(sys.executable, "-m", "build", f"--{way}", "--outdir", "dist", ROOT, cwd=tmp_path)
        [requirement] = (tmp_path / "dist").iterdir()
        expected = files_in(ROOT / "src/sparseauto")
    programs = tmp_path / "venv/bin"
    output(sys.executable, "-m", "venv", "venv", cwd=tmp_path)
    output(programs / "python", "-m", "pip", "install", "--no-compile", requirement, cwd=tmp_path)

    installed = Path(output(programs / "python", "-c", MAIN_JOB, cwd=tmp_path).strip())
    assert installed.is_relative_to(tmp_path)
    assert files_in(installed) == expected
    assert {".c", ".h", ".typed"} <= {Path(name).suffix for name in expected}

    command = ["run", "ij,jk->ik", "B=random:50x40:0.1", "C=random", "--size", "k=8", "-o", "A.npy", "--json"]
    report = json.loads(output(programs / "sparseauto", *command, cwd=tmp_path))
    assert report["result"]["shape"] == [50, 8]
    assert (tmp_path / "A.npy").exists()
