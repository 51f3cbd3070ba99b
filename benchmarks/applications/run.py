"""Time whole programs written with sparseauto beside the same programs as people write them today.

    python run.py DATA                                  # everything, in a few minutes
    python run.py DATA gat solvers --json times.json    # programs or families, by name
    python run.py DATA pagerank --files cora graph.mtx  # on other files: names in DATA, or paths

All contenders of a program must agree. Each is then timed for about a second, with default thread
settings and the dense steps included; converting the data to a library's own type is left out. The ratio
is the median time of the fastest usual contender over sparseauto's, so above 1 we are quicker. A program
may have several contenders of ours, whose names start with "sparseauto": each has its own line.
"""

import argparse
import functools
import importlib
import json
import statistics
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse as sp
from common import OURS, PROGRAMS

# The networks come last, so that the other programs run without PyTorch's threads, as they do in use.
FAMILIES = ["factorisation", "solvers", "graphs", "statistics_", "networks"]
SECONDS, FEWEST_RUNS, SETTLE = 1.0, 3, 0.25
ROW = "{:<26} {:<13} {:<16} {:>9} {:>9} {:>7}  {}"
HEADER = ROW.format("program", "data", "best usual", "ms", "ours, ms", "ratio", "others, ms")


def is_tensor(path):
    return ".tns" in Path(path).suffixes


def locate(folder, name):
    """The file `name` itself, or the one in the data folder whose name starts so."""
    if Path(name).is_file():
        return Path(name)
    found = [path for kind in ("matrices", "tensors") for path in (folder / kind).glob(f"{name}.*")]
    return found[0] if found else sys.exit(f"{name} is neither a file nor in {folder}")


@functools.cache
def load(path):
    if not is_tensor(path):
        return sp.coo_array(scipy.io.mmread(path), dtype=np.float64)
    table = np.loadtxt(path, ndmin=2)
    return sp.coo_array((table[:, -1].copy(), tuple(table[:, :-1].T.astype(np.int64, order="C") - 1)))


def flatten(result):
    """A copy of a contender's result as one vector."""
    parts = result if isinstance(result, list | tuple) else [result]
    return np.concatenate([np.asarray(part).astype(np.float64).ravel() for part in parts])


def difference(result, reference):
    """The relative distance; infinite if the two differ in shape or in where they are finite."""
    finite = np.isfinite(reference)
    if result.shape != reference.shape or not np.array_equal(result[~finite], reference[~finite]):
        return np.inf
    return np.linalg.norm(result[finite] - reference[finite]) / (np.linalg.norm(reference[finite]) or 1)


def seconds(run):
    start = time.perf_counter()
    run()
    return time.perf_counter() - start


def median_seconds(run, budget):
    time.sleep(SETTLE)  # the idle threads of the contender before spin for a while
    times = []
    while len(times) < FEWEST_RUNS or sum(times) < budget:
        times.append(seconds(run))
    return statistics.median(times)


def measure(name, path, budget):
    program = PROGRAMS[name]
    contenders = program.contenders(load(path))
    record = {"program": name, "data": path.name.split(".")[0]}
    record |= {"seconds": {}, "first_seconds": {}, "skipped": {}, "disagree": {}}
    reference = None
    for contender, prepare in contenders.items():
        start = time.perf_counter()
        try:
            run = prepare()
        except ModuleNotFoundError as error:
            record["skipped"][contender] = error.name
            continue
        result = flatten(run())  # also the warm-up
        record["first_seconds"][contender] = time.perf_counter() - start
        reference = result if reference is None else reference
        distance = difference(result, reference)
        if not distance <= program.tolerance:
            record["disagree"][contender] = f"{distance:.1e}"
        record["seconds"][contender] = median_seconds(run, budget)
    usual = {key: value for key, value in record["seconds"].items() if not key.startswith(OURS)}
    record["best"] = min(usual, key=usual.get, default=None)
    comparable = usual and not record["disagree"]
    record["ratios"] = {
        key: min(usual.values()) / value if comparable else None
        for key, value in record["seconds"].items()
        if key not in usual
    }
    return record


def lines(record):
    """A line for each contender of ours."""
    ms = {key: f"{1000 * value:.2f}" for key, value in record["seconds"].items()}
    best = ms.pop(record["best"], "-")
    notes = [f"{key} {value}" for key, value in ms.items() if key not in record["ratios"]]
    notes += [f"{key} skipped: no {package}" for key, package in record["skipped"].items()]
    notes += [f"{key} DISAGREES by {distance}" for key, distance in record["disagree"].items()]
    for ours, ratio in (record["ratios"] or {OURS: None}).items():
        case = record["program"] + ours.removeprefix(OURS), record["data"], record["best"] or "-"
        figures = best, ms.get(ours, "-"), f"{ratio:.2f}x" if ratio else "-"
        yield ROW.format(*case, *figures, "; ".join(notes)).rstrip()
        notes = []


def summary(records):
    """The geometric mean and the worst ratio of each contender of ours."""
    groups = {}
    for record in records:
        for ours, ratio in record["ratios"].items():
            if ratio:
                groups.setdefault(ours, {})[f"{record['program']} on {record['data']}"] = ratio
    for ours, ratios in groups.items():
        mean, worst = statistics.geometric_mean(ratios.values()), min(ratios, key=ratios.get)
        yield f"{ours}: {mean:.2f}x in the mean of {len(ratios)} cases; worst {ratios[worst]:.2f}x, {worst}"


def main():
    for family in FAMILIES:
        importlib.import_module(family)
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path, help="a folder with matrices/*.mtx.gz and tensors/*.tns.gz")
    parser.add_argument("names", nargs="*", help=f"of {', '.join([*FAMILIES, *PROGRAMS])}")
    parser.add_argument("--files", nargs="+", help="names without suffix, or paths of .mtx or .tns files")
    parser.add_argument("--seconds", type=float, default=SECONDS, help="how long to time each contender")
    parser.add_argument("--json", type=Path, metavar="OUT", help="write every time here")
    arguments = parser.parse_intermixed_args()
    if unknown := set(arguments.names) - {*FAMILIES, *PROGRAMS}:
        parser.error(f"no program or family is called {', '.join(sorted(unknown))}")
    warnings.filterwarnings("ignore", message="Sparse (CSR tensor support|invariant checks)")

    print(HEADER)
    records = []
    for name, program in PROGRAMS.items():
        if arguments.names and not {name, program.family} & set(arguments.names):
            continue
        for file in arguments.files or program.data:
            path = locate(arguments.data, file)
            if is_tensor(path) != is_tensor(program.data[0]):
                continue
            records.append(measure(name, path, arguments.seconds))
            print(*lines(records[-1]), sep="\n", flush=True)
            if arguments.json:
                arguments.json.write_text(json.dumps(records, indent=1) + "\n")
    print("", *summary(records), sep="\n")
    return int(any(record["disagree"] for record in records))


if __name__ == "__main__":
    sys.exit(main())
