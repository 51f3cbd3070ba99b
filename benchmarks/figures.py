"""Turn what the benchmarks print into Markdown, and put it between the markers of the manual's pages."""

import json
import re
import statistics
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
CHART = ROOT / "docs" / "programs.svg"
UNMEASURED = "Not measured yet."
OURS = {"sparseauto": "formulas", "sparseauto accelerate": "`accelerate`"}


def _marked(name):
    return re.compile(rf"(<!-- measured: {name} -->\n)(.*?)(<!-- end -->)", re.DOTALL)


def page_of(name):
    """The one page that has the markers of the section `name`."""
    [page] = [page for page in PAGES if _marked(name).search(page.read_text())]
    return page


def read(name):
    return _marked(name).search(page_of(name).read_text())[2].strip()


def write(name, text):
    page = page_of(name)
    page.write_text(_marked(name).sub(lambda found: f"{found[1]}\n{text}\n\n{found[3]}", page.read_text()))


def table(header, rows):
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in (header, ["---"] * len(header), *rows))


def tables_in(text):
    """Each Markdown table in `text`, as its header and its rows."""
    found, rows = [], []
    for line in text.splitlines():
        cells = [cell.strip() for cell in line.strip("|").split("|")]
        if not line.startswith("|"):
            rows = []
        elif set(line) <= set("|-: "):  # The row before was a header, even if no line sets the tables apart.
            header, rows = rows.pop(), []
            found.append((header, rows))
        else:
            rows.append(cells)
    return found


def printed_tables(output):
    return "\n\n".join(table(*each) for each in tables_in(output))


def mean_and_worst(ratios):
    """The count, geometric mean and worst of {case: speed-up}."""
    worst = min(ratios, key=ratios.get)
    return (
        len(ratios),
        f"{statistics.geometric_mean(ratios.values()):.2f}x",
        f"{ratios[worst]:.2f}x ({worst})",
    )


def applications(output):
    records = json.loads(output)
    rows, ratios = [], {ours: {} for ours in OURS}
    for record in records:
        program, data, best = record["program"], record["data"], record["best"]
        found = {ours: ratio for ours, ratio in record["ratios"].items() if ratio}
        if not found:
            raise ValueError(f"{program} on {data} has no ratio; are its libraries installed?")
        for ours, ratio in found.items():
            ratios[ours][f"{program}, {data}"] = ratio
        shown = (f"{found[ours]:.2f}x" if ours in found else "" for ours in OURS)
        rows.append((program, data, best, f"{1e3 * record['seconds'][best]:,.1f}", *shown))
    _chart(records)
    means = [(OURS[ours], *mean_and_worst(found)) for ours, found in ratios.items() if found]
    return "\n\n".join(
        [
            table(["written with", "cases", "geometric mean", "worst"], means),
            f"![The speed-up of each program over its fastest usual library]({CHART.name})",
            table(["program", "data", "fastest usual", "its ms", *OURS.values()], rows),
        ]
    )


def _chart(records):
    """A bar for each program, at the geometric mean over its files, and a dot for each file."""
    from matplotlib import pyplot

    programs = {}
    for record in records:
        for ours, ratio in record["ratios"].items():
            ratios, peers = programs.setdefault(record["program"], {}).setdefault(ours, ([], {}))
            ratios.append(ratio)
            peers[re.split("[ ,]", record["best"])[0]] = None
    pyplot.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "", "font.size": 9})
    figure, axes = pyplot.subplots(figsize=(7.5, 1 + 0.27 * len(programs)), layout="constrained")
    colours, bars, labels = dict(zip(OURS, ["#3f6fb5", "#e69f3c"], strict=True)), {}, []
    for row, (program, ways) in enumerate(programs.items()):
        height = 0.76 / len(ways)
        for number, (ours, (ratios, _)) in enumerate(ways.items()):
            y, mean = row - 0.38 + height * (number + 0.5), statistics.geometric_mean(ratios)
            bars[OURS[ours].strip("`")] = axes.barh(y, mean - 1, height, left=1, color=colours[ours])
            [dots] = axes.plot(ratios, [y] * len(ratios), ".", color="black", markersize=4)
        labels.append(f"{program}, over {' or '.join(next(iter(ways.values()))[1])}")
    every = [ratio for record in records for ratio in record["ratios"].values()]
    ticks = [0.1, 0.2, 0.5, 1, 2, 5, 10, 20, 50, 100, 200, 500]
    axes.set_xscale("log")
    axes.set_xticks(ticks, [f"{tick}x" for tick in ticks])
    axes.set_yticks(range(len(labels)), labels)
    axes.set(xlim=(min(1, *every) / 1.15, max(2, *every) * 1.15), ylim=(len(labels) - 0.4, -0.6))
    axes.set(xlabel="speed-up over the fastest usual library", axisbelow=True)
    axes.minorticks_off()
    axes.axvline(1, color="black", linewidth=0.8)
    axes.grid(axis="x", color="#dddddd")
    axes.spines[["top", "right", "left"]].set_visible(False)
    figure.legend(
        [*bars.values(), dots], [*bars, "one file"], loc="outside upper right", ncols=3, frameon=False
    )
    figure.savefig(CHART, metadata={"Date": None})


def yardstick(output):
    cases = json.loads(output)
    groups = {case["kernel"]: [each for each in cases if each["kernel"] == case["kernel"]] for case in cases}
    rows = []
    for kernel, group in {**groups, "**all**": cases}.items():
        library, published, tuned = (
            mean_and_worst(
                {
                    f"{case['kernel']}, " * (group is cases) + case["file"].split(".")[0]: (
                        case[peer] / case["sparseauto"]
                    )
                    for case in group
                }
            )
            for peer in ("library", "published", "tuned")
        )
        rows.append((kernel, *library, *tuned[1:], published[1]))
    return table(["kernel", "cases", "library", "worst", "tuned", "worst, tuned", "published"], rows)


def random_formulas(output):
    found = re.findall(r"^ ?\d+ +([\d.]+) +[\d.]+ +[\d.]+ +([\d.]+)x ", output, re.MULTILINE)
    firsts, ratios = ([float(each) for each in column] for column in zip(*found, strict=True))
    speed_ups = (f"{ratio:.2f}x" for ratio in (statistics.geometric_mean(ratios), min(ratios)))
    row = "**all**", len(ratios), *speed_ups, f"{statistics.median(firsts):.1f} s", f"{max(firsts):.1f} s"
    return table(["formulas", "cases", "geometric mean", "worst", "first call, median", "slowest"], [row])


def existing(output):
    """The tables, with a row that sums up the functions."""
    (header, rows), *others = tables_in(output)
    gains = {row[0]: float(row[header.index("gain")].rstrip("x")) for row in rows}
    summary = table(["functions", "cases", "geometric mean", "worst"], [("**all**", *mean_and_worst(gains))])
    return "\n\n".join([summary, table(header, rows), *(table(*other) for other in others)])


def files(output):
    lines = re.findall(r"^(\.\S.*?): ([\d.]+ s), (.*)$", output, re.MULTILINE)
    return table(["file", "`sa.read`", "speed"], lines) if lines else printed_tables(output)


# What is compared, and where its figures stand: the section, the row, and the columns of the mean and worst.
_MEAN = "geometric mean", "worst"
HEADLINES = {
    "whole programs as formulas, over their usual libraries": ("applications", "formulas", *_MEAN),
    "graph networks with `accelerate`, over PyTorch Geometric": ("applications", "`accelerate`", *_MEAN),
    "SciPy functions with `sa.jit`, over themselves": ("existing", "**all**", *_MEAN),
    "random formulas with gradients, over PyTorch": ("random", "**all**", *_MEAN),
    "plain products, over the best of SciPy, MKL and GraphBLAS": ("products", "**all**", *_MEAN),
    "eight fused kernels, over the best chain of library calls": ("yardstick", "**all**", "library", "worst"),
    "the same, over C that we tuned by hand": ("yardstick", "**all**", "tuned", "worst, tuned"),
}


def headline():
    """The README's table and chart, from the figures that the pages now hold."""
    rows = []
    for title, (section, label, *columns) in HEADLINES.items():
        found = [
            [row[header.index(column)].split()[0] for column in columns]
            for header, body in tables_in(read(section))
            for row in body
            if row[0] == label and set(columns) <= set(header)
        ]
        rows += [(title, *cells) for cells in found[:1]]
    parts = [table(["speed-up", *_MEAN], rows)] if rows else []
    if CHART.name in read("applications"):
        parts.append(f"![The speed-up of each program over its fastest usual library](docs/{CHART.name})")
    return "\n\n".join(parts) or UNMEASURED
