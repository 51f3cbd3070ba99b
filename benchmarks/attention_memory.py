"""Measure the peak memory of a training step of the attention networks in applications/networks.py.

python benchmarks/attention_memory.py DATA [program ...] [--files pubmed]

Each contender has a process of its own. A figure is how far two warm steps raise the peak resident size.
It needs Linux with glibc.
"""

import argparse
import sys
from pathlib import Path

from training import isolated, peak_megabytes

sys.path.insert(0, str(Path(__file__).with_name("applications")))
import networks
from common import OURS, PROGRAMS
from run import load, locate


def prepared(name, path, contender):
    return PROGRAMS[name].contenders(load(path))[contender]()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("programs", nargs="*", default=["gat", "gatv2", "transformer"])
    parser.add_argument("--files", nargs="+", default=networks.GRAPHS)
    arguments = parser.parse_args()
    print("| program | graph | leanest PyG, MB | formulas | accelerate | share of PyG's |")
    print("| --- | --- | ---: | ---: | ---: | ---: |")
    for name in arguments.programs:
        for path in (locate(arguments.data, file) for file in arguments.files):
            contenders = PROGRAMS[name].contenders(load(path))
            peaks = {key: isolated(peak_megabytes, prepared, name, path, key)[0] for key in contenders}
            ours = [peaks.pop(key) for key in contenders if key.startswith(OURS)]
            figures = " | ".join(f"{peak:.0f}" for peak in (min(peaks.values()), *ours))
            print(
                f"| {name} | {path.name.split('.')[0]} | {figures} | {max(ours) / min(peaks.values()):.0%} |"
            )


if __name__ == "__main__":
    main()
