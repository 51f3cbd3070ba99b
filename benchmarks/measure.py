"""Run the benchmarks, and write their figures into the manual and the README.

    python benchmarks/measure.py DATA                                 # every section
    python benchmarks/measure.py DATA --only products loops           # some sections
    python benchmarks/measure.py DATA --only beyond -- --files cora   # with more arguments for their scripts

A section is emptied before it runs, so no figure outlives a run that fails. What each script printed is kept
in build/measured.
"""

import argparse
import json
import os
import platform
import re
import shlex
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from glob import glob
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

import figures

KEPT = figures.ROOT / "build" / "measured"
PEERS = ["numpy", "scipy", "torch", "torch_geometric", "mkl", "python-graphblas", "scikit-learn", "pyttb"]
THIRD_ORDER = "DATA/tensors/{fb15k-237,mathoverflow,nyc-taxi,umls}.tns.gz"


class Section(NamedTuple):
    command: str  # A script that is given OUT writes its figures there; the others print them.
    markdown: Callable[[str], str] = figures.printed_tables
    is_cold: bool = False  # whether it gets an empty kernel cache


SECTIONS = {
    "applications": Section("applications/run.py DATA --seconds 0.5 --json OUT", figures.applications),
    "random": Section(
        "random_formulas.py --seed 2024 --count 40 --reductions", figures.random_formulas, True
    ),
    "yardstick": Section(
        f"yardstick/yardstick.py DATA/matrices/* {THIRD_ORDER} --json OUT", figures.yardstick
    ),
    "products": Section("products.py DATA"),
    "existing": Section("existing.py DATA", figures.existing),
    "loops": Section("loops.py"),
    "streams": Section("streams.py"),
    "beyond": Section("beyond.py DATA --cases two-hop heads gradient transposed mttkrp ttmc relational"),
    "widths": Section("beyond.py DATA --cases widths normal --files cora email-Enron"),
    "regret": Section("regret.py DATA --files cora memplus email-Enron blogcatalog mathoverflow"),
    "memory": Section("attention_memory.py DATA --files pubmed"),
    "calls": Section("calls.py DATA --cases first planning --files pubmed fb15k-237"),
    "threads": Section("calls.py DATA --cases threads"),
    "files": Section("files.py tns mtx --entries 2000000", figures.files),
    "paper": Section("paper.py DATA --experiments stages"),
    "dask": Section("cluster.py DATA --repeats 3"),
}


def machine():
    info = json.loads(subprocess.check_output([sys.executable, "-m", "sparseauto", "info", "--json"]))
    compiler = subprocess.check_output([*shlex.split(info["compiler"]), "--version"], text=True)
    cpuinfo = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", cpuinfo.read_text() if cpuinfo.exists() else "")
    installed = (next(iter(metadata.distributions(name=name)), None) for name in PEERS)
    versions = ", ".join(f"{found.name} {found.version}" for found in installed if found)
    return (
        f"Measured under {platform.system()} on {info['threads']} cores "
        f"({model[1] if model else platform.machine()}, {8 * info['machine']['vector_bytes']}-bit vectors), "
        f"with `{compiler.splitlines()[0]}`, Python {platform.python_version()}, {versions}."
    )


def expanded(word, data):
    """The paths that a shell would make of a `word` that starts with DATA."""
    if braces := re.search("{(.*)}", word):
        return [
            path for name in braces[1].split(",") for path in expanded(word.replace(braces[0], name), data)
        ]
    return sorted(glob(word.replace("DATA", str(data), 1)))


def run(name, command, data):
    """Run a section's script, and keep its command and what it printed and wrote."""
    script, *words = shlex.split(command)
    arguments, out = [sys.executable, figures.ROOT / "benchmarks" / script], KEPT / f"{name}.json"
    for word in words:
        arguments += expanded(word, data) if word.startswith("DATA") else [out if word == "OUT" else word]
    out.unlink(missing_ok=True)
    with tempfile.TemporaryDirectory() as empty, open(KEPT / f"{name}.txt", "w") as printed:
        print(command, file=printed, flush=True)
        cache = {"SPARSEAUTO_CACHE_DIR": empty} if SECTIONS[name].is_cold else {}
        # A machine's own settings of OpenBLAS would make the peers differ from what a user has.
        usual = {key: value for key, value in os.environ.items() if not key.startswith("OPENBLAS_")}
        subprocess.run(arguments, stdout=printed, env=usual | cache, check=True)


def write(name):
    """Put what was kept of a section's last run into the manual."""
    command, _, output = (KEPT / f"{name}.txt").read_text().partition("\n")
    text = SECTIONS[name].markdown((KEPT / f"{name}.json").read_text() if "OUT" in command else output)
    if not text:
        raise ValueError("the script printed no table")
    figures.write(name, f"{text}\n\nFrom `python benchmarks/{command.replace(' --json OUT', '')}`.")


def main():
    own, more = sys.argv[1:], []
    if "--" in own:
        own, more = own[: own.index("--")], own[own.index("--") + 1 :]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path, help="a folder with matrices/*.mtx.gz and tensors/*.tns.gz")
    parser.add_argument("--only", nargs="+", choices=list(SECTIONS), metavar="NAME", help=", ".join(SECTIONS))
    parser.add_argument("--reuse", action="store_true", help="run nothing; write what the last run printed")
    args = parser.parse_args(own)
    if not all((args.data / kind).is_dir() for kind in ("matrices", "tensors")):
        parser.error(f"{args.data} lacks the folders matrices and tensors; see docs/performance.md")
    names, here = args.only or list(SECTIONS), machine()
    others = [name for name in SECTIONS if name not in names and figures.read(name) != figures.UNMEASURED]
    if others and figures.read("machine") != here:
        parser.error(f"{', '.join(others)} were measured on another machine; leave out --only")

    KEPT.mkdir(parents=True, exist_ok=True)
    figures.write("machine", here)
    for name in names:
        figures.write(name, figures.UNMEASURED)
    failed = []
    for name in names:
        print(f"{name}: ", end="", flush=True)
        start = time.perf_counter()
        try:
            if not args.reuse:
                run(name, f"{SECTIONS[name].command} {shlex.join(more)}".strip(), args.data)
            write(name)
            print(f"{time.perf_counter() - start:.0f} s", flush=True)
        except (subprocess.CalledProcessError, OSError, ValueError, KeyError) as error:
            print(f"failed after {time.perf_counter() - start:.0f} s: {error}", flush=True)
            failed.append(name)
        finally:
            figures.write("headline", figures.headline())
    return f"not measured: {', '.join(failed)}" if failed else 0


if __name__ == "__main__":
    sys.exit(main())
