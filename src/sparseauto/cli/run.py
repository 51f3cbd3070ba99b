"""Compute a formula or a program on files or random operands."""

from __future__ import annotations

import math
import time
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

import numpy as np

import sparseauto as sa
from sparseauto.api.tuning import least_seconds
from sparseauto.cli import option_values
from sparseauto.cli.job import Request, add_job_arguments
from sparseauto.cli.report import Report, columns, duration, facts, summary
from sparseauto.cli.waiting import running
from sparseauto.errors import FileAccessError, OperandError
from sparseauto.files.writing import written_suffix
from sparseauto.notation import is_formula, parse
from sparseauto.reporting import progress

EXAMPLES = """
sparseauto run "A(i,l) = B(i,j) * C(j,k) * D(k,l)" B=graph.mtx C=features.npy D=random --size l=64 -o A.npy
sparseauto run "ijk,jl,kl->il" B=random:500x400x300:0.001 C=random D=random --size l=16 --dtype float32
sparseauto run "m(i) = max(j, B(i,j)); s(j) = B(i,j); return m, s" B=graph.mtx -o m=m.npy -o s=s.npy
"""
_QUICK = 0.5  # seconds; a call that takes longer is not repeated just to time it
_SHOWN = 5


def add_arguments(parser: ArgumentParser) -> None:
    add_job_arguments(parser)
    parser.add_argument(
        "-o",
        "--output",
        action="append",
        default=[],
        metavar="[NAME=]FILE",
        help="write a result: .npy, .npz, .mtx or .tns, perhaps with .gz; repeat it for several results",
    )


def execute(args: Namespace) -> Report:
    files = _output_files(args.expression, args.output)
    start = time.perf_counter()
    job = Request.load(args)
    loaded = time.perf_counter()
    plan = job.plan()
    planned = time.perf_counter()
    with running("running"):
        start_of_call = time.perf_counter()
        result = plan(*job.operands.values())
        seconds = {"operands": loaded - start, "plan": planned - loaded}
        seconds["run"] = time.perf_counter() - start_of_call
        if seconds["run"] < _QUICK:
            seconds["rerun"] = least_seconds(lambda: plan(*job.operands.values()))

    data, outcomes = {}, []
    for place, (name, tensor) in enumerate(job.results(result).items()):
        file = files.get(place)
        if file is not None:
            with progress(f"writing {file}"):
                sa.write(file, tensor)
        data[name] = facts(tensor) | {"file": file}
        if not tensor.ndim:
            data[name]["value"] = _plain(tensor.to_numpy().item())
        ending = f"\n{_preview(tensor)}" if file is None else f", written to {file}"
        outcomes.append(f"{name}: {summary(tensor)}{ending}".rstrip())
    times = columns((name, duration(taken)) for name, taken in seconds.items())
    text = "\n\n".join([job.heading(), str(plan.schedule), times, *outcomes])
    return Report(job.data(plan) | {"seconds": seconds, "result": data[name], "results": data}, text)


def _output_files(text: str, words: list[str]) -> dict[int, str]:
    """Return the file for each result that has one, by its place. Refuse a wrong one before any work."""
    names = [result.name for result in parse(text).results] if is_formula(text) else ["A"]
    pairs = [option_values.split_name(word) for word in words]
    if len(names) == 1 and words:  # Its file may have any name, even one with a = in it.
        files = {0: words[-1].removeprefix(f"{names[0]}=")}
    else:
        if len(pairs) == len(names) and not any(name for name, _ in pairs):
            pairs = list(zip(names, words, strict=True))
        named = option_values.by_name("-o", pairs, names)
        if None in named or len(set(named.values())) < len(named):
            wanted = " ".join(f"-o {name}={name}.npy" for name in names[:3])
            raise OperandError(
                f"the program has {len(names)} results; give each a file of its own, as in {wanted}"
            )
        files = {names.index(name): file for name, file in named.items()}
    for file in files.values():
        if not (folder := Path(file).parent).is_dir():
            raise FileAccessError(f"cannot write {file}: there is no folder {folder}; make it first")
        written_suffix(Path(file))
    return files


def _plain(number: Any) -> Any:
    """JSON has no complex numbers, infinities or NaN."""
    return number if isinstance(number, int | float) and math.isfinite(number) else str(number)


def _preview(result: sa.Tensor) -> str:
    if result.format.is_dense:
        return np.array2string(np.asarray(result), threshold=100, edgeitems=2)
    positions = zip(*(column[:_SHOWN].tolist() for column in result.coords), strict=True)
    rows = [(str(position), str(value)) for position, value in zip(positions, result.values, strict=False)]
    return columns(rows) + ("\n..." if result.nnz > _SHOWN else "")
