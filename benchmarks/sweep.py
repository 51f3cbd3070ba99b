"""The yardstick on every matrix and third-order tensor, in both dtypes and at every width, summed up."""

import json
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from harness import REFERENCE_KERNELS, arguments, table

WIDTHS = {"matrices": (16, 64, 128), "tensors": (16, 32)}
CONTENDERS = ("library", "published", "tuned")


def runs(args):
    yardstick = Path(__file__).with_name("yardstick") / "yardstick.py"
    for kind, widths in WIDTHS.items():
        paths = [
            p
            for p in sorted((args.data / kind).iterdir())
            if not args.files or p.name.split(".")[0] in args.files
        ]
        for dtype, width in ((dtype, width) for dtype in ("float32", "float64") for width in widths if paths):
            with tempfile.NamedTemporaryFile("r") as times:
                options = [
                    "--dtype",
                    dtype,
                    "--width",
                    str(width),
                    "--json",
                    times.name,
                    "--kernels",
                    *args.cases,
                ]
                print(f"\n{dtype}, width {width}", flush=True)
                subprocess.run([sys.executable, yardstick, *paths, *options], check=True)
                yield from (
                    {**case, "setting": f"{kind}, {dtype}, width {width}"} for case in json.load(times)
                )


def row(name, cases):
    ratios = {peer: [case[peer] / case["sparseauto"] for case in cases] for peer in CONTENDERS}
    means = (f"{statistics.geometric_mean(ratios[peer]):.2f}x" for peer in CONTENDERS)
    return name, len(cases), *means, f"{min(ratios['library']):.2f}x", f"{min(ratios['tuned']):.2f}x"


def report(cases):
    for key in ("kernel", "setting"):
        groups = dict.fromkeys(case[key] for case in cases)
        rows = [row(group, [case for case in cases if case[key] == group]) for group in groups]
        print()
        table([key, "cases", *CONTENDERS, "worst, library", "worst, tuned"], [*rows, row("**all**", cases)])
    print("\nbelow 0.8x of tuned or 1x of the libraries:")
    for case in cases:
        library, tuned = (case[peer] / case["sparseauto"] for peer in ("library", "tuned"))
        if library < 1 or tuned < 0.8:
            place = f"{case['file']} {case['kernel']} ({case['setting']})"
            print(f"{place}: {case['sparseauto'] * 1e3:.3f} ms, library {library:.2f}x, tuned {tuned:.2f}x")


if __name__ == "__main__":
    report(list(runs(arguments(__doc__, REFERENCE_KERNELS))))
