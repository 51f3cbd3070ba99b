"""The experiments of the SparseAuto paper, on the data at hand, and frontiers beside einsum.

    python benchmarks/paper.py DATA [--experiments ...] [--kernels 1 4] [--files cora ...]

stages     schedules, cost classes and seconds after each stage of a search
skipped    the same without stages 1 and 2
schedules  the unfused nest against the published and the default schedule
frontier   a default frontier against einsum, and the time to select
emitted    the C that such a frontier emits, built as its header says, against einsum
threads    the same three schedules as in `schedules` on more and more threads; a plot
scatter    measured time against predicted time and memory for a kernel's schedules; a plot
"""

import argparse
import ctypes
import itertools
import random
import re
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections import defaultdict
from functools import partial
from pathlib import Path

import numpy as np
from harness import csr, dense_operands, files, race, seconds, summary, table
from scipy.stats import spearmanr

import sparseauto as sa
from sparseauto.runtime.threads import limit

ROOT = Path(__file__).parents[1]
sys.path.insert(0, str(ROOT / "tests"))
from reference_kernels import KERNELS  # noqa: E402

# Most of the data lies outside the authors' ranges.
warnings.simplefilter("ignore", sa.ConstraintWarning)

WIDTHS = [(16, 16, 16), (64, 64, 64), (128, 32, 100)]  # of a kernel's dense indices, in alphabetical order
MOST_ITERATIONS = 2e9  # of a schedule in the scatter plot


def dense_indices(kernel):
    return sorted(set(kernel.subscripts) - set(kernel.subscripts.split(",")[0] + ",->"))


def frontier_of(args, number, rules, pinned=None):
    """Published rules get the authors' ranges. The default rules are told only those of the widths."""
    kernel = KERNELS[number]
    constraints = kernel.constraints
    if rules == "default":
        constraints = [f"8 <= {index} <= 256" for index in dense_indices(kernel)]
        constraints += [f"{index} == {width}" for index, width in (pinned or {}).items()]
    path = args.keep and args.keep / f"{'-'.join(map(str, [number, rules, *(pinned or {}).values()]))}.json"
    if path and path.exists():
        return sa.Frontier.load(path)
    front = sa.search(kernel.subscripts, kernel.formats, rules, constraints)
    if path:
        front.save(path)
    return front


def cases(args, widths, first=False):
    """The kernel's number, the file's name, the widths and the operands."""
    data = {
        "csr": [(name, csr(x)) for name, x in files(args, "matrices")],
        "dss": [
            (name, sa.tensor(x.astype("float32"), "dss")) for name, x in files(args, "tensors") if x.ndim == 3
        ],
    }
    for number in args.kernels:
        kernel = KERNELS[number]
        found = data[kernel.formats["B"]][: 1 if first else None]
        for (name, B), chosen in itertools.product(found, widths):
            named = dict(zip(dense_indices(kernel), chosen, strict=False))
            yield number, name, named, [B, *dense_operands(kernel.subscripts, B.shape, named)]


def stages(args, skip=()):
    for rules in args.rules:
        rows = []
        for number in args.kernels:
            kernel, start = KERNELS[number], time.perf_counter()
            front = sa.search(kernel.subscripts, kernel.formats, rules, kernel.constraints, skip=skip)
            cells = [
                f"{stage.schedules:,} / {'?' if stage.classes is None else f'{stage.classes:,}'}"
                f" ({stage.seconds:.2f} s)"
                for stage in front.stages
            ]
            rows.append([number, *cells, f"{time.perf_counter() - start:.1f} s"])
        table([f"{rules} rules", *(stage.name for stage in front.stages), "search"], rows)


def three_schedules(args, number, operands):
    kernel = KERNELS[number]
    chosen = {rules: frontier_of(args, number, rules).select(*operands) for rules in ("published", "default")}
    return {"unfused": sa.schedule(kernel.subscripts, kernel.formats), **chosen}


def timed(number, schedule, operands, threads=None):
    plan = sa.plan(KERNELS[number].subscripts, *operands, schedule=schedule, threads=threads)
    plan(*operands)
    return seconds(partial(plan, *operands), budget=0.03, rest=0)


def schedules(args):
    rows = []
    for number, name, _, operands in cases(args, [(args.width,) * 3]):
        times = [timed(number, s, operands) for s in three_schedules(args, number, operands).values()]
        rows.append([number, name, f"{times[0] * 1e3:.1f} ms", *(f"{times[0] / t:.1f}x" for t in times[1:])])
    table(["kernel", "data", "unfused nest", "published", "default"], rows)


def frontier(args):
    ratios, selections, fronts = {}, [], {}
    for number, name, widths, operands in cases(args, WIDTHS):
        pinned = widths if args.pin else {}
        key = (number, *pinned.values())
        front = fronts[key] = fronts.get(key) or frontier_of(args, number, "default", pinned)
        runs = [partial(sa.einsum, KERNELS[number].subscripts, *operands), partial(front, *operands)]
        theirs, ours = (run() for run in runs)
        np.testing.assert_allclose(*(getattr(x, "values", x) for x in (ours, theirs)), rtol=1e-2)
        theirs, ours = race(runs, rounds=2, budget=0.005)
        case = f"{name}, {' '.join(map(str, widths.values()))}"
        ratios.setdefault(f"kernel {number}", {})[case] = theirs / ours
        selections.append(seconds(partial(front.select, *operands), rest=0))
        if args.verbose:
            print(f"{number}, {case}: {theirs / ours:.2f}x {front.select(*operands).brackets()}")
    summary(ratios, "speed as a share of einsum's")
    print(f"select: median {statistics.median(selections) * 1e6:.1f} us, most {max(selections) * 1e6:.1f} us")


def emitted(args):
    ratios, libraries = {}, {}
    with tempfile.TemporaryDirectory() as scratch:
        for number, name, widths, (B, *others) in cases(args, WIDTHS):
            pinned, subscripts = widths if args.pin else {}, KERNELS[number].subscripts
            stem = Path(args.keep or scratch, "-".join(map(str, [number, "emitted", *pinned.values()])))
            if stem not in libraries:
                libraries[stem] = built(stem, partial(frontier_of, args, number, "default", pinned))
            extents = widths | dict(zip(subscripts, B.shape, strict=False))
            run = bound(libraries[stem], stem.with_suffix(".h"), extents, sa.tensor(B), others)
            einsum = partial(sa.einsum, subscripts, B, *others)
            np.testing.assert_allclose(
                run(), getattr(result := einsum(), "values", result).ravel(), rtol=1e-2
            )
            # Each has a thread pool of its own, which must go to sleep before the other is timed.
            times = [[seconds(each, budget=0.02, rest=0.03) for each in (einsum, run)] for _ in range(2)]
            theirs, ours = np.min(times, axis=0)
            case = f"{name}, {' '.join(map(str, widths.values()))}"
            ratios.setdefault(f"kernel {number}", {})[case] = theirs / ours
            if args.verbose:
                print(f"{number}, {case}: {theirs / ours:.2f}x")
    summary(ratios, "emitted C, as a share of einsum's speed")


def built(stem, search):
    library = stem.with_suffix(".so")
    if not library.exists():
        code, _ = search().emit(stem.with_suffix(".c"), name="kernel")
        flags = ["-O2", "-march=native", "-fopenmp", "-shared", "-fPIC"]
        subprocess.run(["cc", *flags, code, "-lm", "-o", library], check=True)
    return ctypes.CDLL(library.absolute())


def bound(library, header, extents, B, others):
    """A call of the emitted function, which returns the values of its result."""
    order = re.search(r"struct { int64_t (.*); }", header.read_text())[1].split(", ")
    arrays = [np.int32(array) for level in B.levels for array in level if array is not None] + [B.values]
    given = [
        np.int64([extents[index] for index in order]),
        np.uintp([x.ctypes.data for x in arrays]),
        *others,
    ]
    pointers = [ctypes.c_void_p(x.ctypes.data) for x in given]
    library.kernel_result_size.restype = ctypes.c_int64
    result = np.empty(library.kernel_result_size(*pointers[:2]), np.float32)
    pointers.append(ctypes.c_void_p(result.ctypes.data))

    def run(alive=(arrays, given)):
        assert library.kernel(*pointers) == 0
        return result

    return run


def threads(args):
    from matplotlib import pyplot

    counts = sorted({min(2**power, limit()) for power in range(limit().bit_length() + 1)})
    found = list(cases(args, [(args.width,) * 3], first=True))
    lines = -(-len(found) // 4)
    figure, panels = pyplot.subplots(lines, 4, figsize=(11, 2.6 * lines), squeeze=False, layout="constrained")
    rows = []
    for panel, (number, name, _, operands) in zip(panels.flat, found, strict=False):
        for label, schedule in three_schedules(args, number, operands).items():
            times = np.array([timed(number, schedule, operands, count) for count in counts])
            panel.plot(counts, times * 1e3, "o-", label=label)
            rows.append([number, name, label, *(f"{times[0] / each:.2f}x" for each in times[1:])])
        panel.set(
            title=f"kernel {number}, {name}", xlabel="threads", ylabel="ms", yscale="log", xticks=counts
        )
    panels[0, 0].legend()
    figure.savefig(args.plots / "paper-threads.png", dpi=100, bbox_inches="tight")
    table(["kernel", "data", "schedule", *(f"{count} threads" for count in counts[1:])], rows)


def scatter(args):
    from matplotlib import pyplot

    number, name, widths, operands = next(cases(args, [(args.width,) * 3], first=True))
    kernel, B = KERNELS[number], sa.tensor(operands[0])
    sizes = widths | dict(zip(kernel.subscripts, B.shape, strict=False)) | {"nnz_B": B.nnz}
    sizes |= {f"nnz_B_{level}": size for level, size in enumerate(B.level_sizes)}
    every = itertools.islice(sa.schedules(kernel.subscripts, kernel.formats), 50_000)
    quick = [s for s in every if s.time.at(**sizes) < MOST_ITERATIONS and s.memory.at(**sizes) < 2**26]
    # Most schedules are as bad as the unfused nest, so each power of two of iterations gets equally many.
    groups = defaultdict(list)
    for schedule in random.Random(0).sample(quick, len(quick)):
        groups[int(schedule.time.at(**sizes)).bit_length()].append(schedule)
    drawn = [s for turn in itertools.zip_longest(*groups.values()) for s in turn if s][: args.count]
    marked = three_schedules(args, number, operands)
    points = np.array(
        [
            [s.time.at(**sizes), 1 + s.memory.at(**sizes), 1e3 * timed(number, s, operands)]
            for s in [*drawn, *marked.values()]
        ]
    )
    figure, panels = pyplot.subplots(1, 2, figsize=(9, 3.4), sharey=True)
    for column, (panel, label) in enumerate(
        zip(panels, ["iterations", "1 + temporary elements"], strict=True)
    ):
        panel.scatter(*points[: len(drawn), [column, 2]].T, s=14, color="grey", label="drawn at random")
        for point, title in zip(points[len(drawn) :], marked, strict=True):
            panel.scatter(point[column], point[2], s=90, marker="*", label=title)
        panel.set(xscale="log", yscale="log", xlabel=f"predicted: {label}")
        correlation = spearmanr(*points[: len(drawn), [column, 2]].T).statistic
        print(f"rank correlation of time with {label}, for {len(drawn)} of {len(quick)}: {correlation:.2f}")
    panels[0].set(ylabel="measured ms", title=f"kernel {number}, {name}")
    panels[0].legend()
    figure.savefig(args.plots / "paper-scatter.png", dpi=100, bbox_inches="tight")


def main():
    experiments = {"stages": stages, "skipped": partial(stages, skip=(1, 2))}
    experiments |= {run.__name__: run for run in (schedules, frontier, emitted, threads, scatter)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path, help="a folder with matrices/*.mtx.gz and tensors/*.tns.gz")
    parser.add_argument("--experiments", nargs="+", choices=list(experiments), default=list(experiments))
    parser.add_argument("--kernels", nargs="+", type=int, choices=list(KERNELS), default=list(KERNELS))
    parser.add_argument("--files", nargs="+", help="names without suffix; all by default")
    parser.add_argument(
        "--rules", nargs="+", choices=["published", "default"], default=["published", "default"]
    )
    parser.add_argument(
        "--width", type=int, default=32, help="of every dense index, except in `frontier` and `emitted`"
    )
    parser.add_argument("--pin", action="store_true", help="in those two, fix the widths by constraints")
    parser.add_argument("--count", type=int, default=60, help="schedules in the scatter plot")
    parser.add_argument("--keep", type=Path, help="a folder that keeps frontiers and their C from run to run")
    parser.add_argument("--plots", type=Path, default=ROOT / "docs", help="the folder for plots")
    parser.add_argument("--verbose", action="store_true", help="print each case of those two")
    args = parser.parse_args()
    for name in args.experiments:
        print(f"\n{name}")
        experiments[name](args)


if __name__ == "__main__":
    main()
