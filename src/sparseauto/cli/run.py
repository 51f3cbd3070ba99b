"""Compute an expression on files or random operands."""

from __future__ import annotations

import math
import time
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

import numpy as np

import sparseauto as sa
from sparseauto.api.tuning import least_seconds
from sparseauto.cli.job import Job, add_job_arguments
from sparseauto.cli.report import Report, columns, duration, facts, summary
from sparseauto.cli.waiting import running
from sparseauto.errors import FileAccessError
from sparseauto.reporting import progress

EXAMPLES = """
sparseauto run "A(i,l) = B(i,j) * C(j,k) * D(k,l)" B=graph.mtx C=features.npy D=random --size l=64 -o A.npy
sparseauto run "ijk,jl,kl->il" B=random:500x400x300:0.001 C=random D=random --size l=16 --dtype float32
"""
_QUICK = 0.5  # seconds; a call that takes longer is not repeated just to time it
_SHOWN = 5


def add_arguments(parser: ArgumentParser) -> None:
    add_job_arguments(parser)
    parser.add_argument(
        "-o", "--output", metavar="FILE", help="write the result: .npy, .npz, .mtx or .tns, perhaps with .gz"
    )


def execute(args: Namespace) -> Report:
    if args.output is not None and not (folder := Path(args.output).parent).is_dir():
        raise FileAccessError(f"cannot write {args.output}: there is no folder {folder}; make it first")
    start = time.perf_counter()
    job = Job.load(args)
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
    result = sa.tensor(result)
    if args.output is not None:
        with progress(f"writing {args.output}"):
            sa.write(args.output, result)

    data = facts(result) | {"file": args.output}
    if not result.ndim:
        data["value"] = _plain(result.to_numpy().item())
    outcome = f"{job.expression.result.name}: {summary(result)}"
    outcome += f"\n{_preview(result)}" if args.output is None else f", written to {args.output}"
    times = columns((name, duration(taken)) for name, taken in seconds.items())
    text = "\n\n".join([job.heading(), str(plan.schedule), times, outcome.rstrip()])
    return Report(job.data(plan) | {"seconds": seconds, "result": data}, text)


def _plain(number: Any) -> Any:
    """JSON has no complex numbers, infinities or NaN."""
    return number if isinstance(number, int | float) and math.isfinite(number) else str(number)


def _preview(result: sa.Tensor) -> str:
    if result.format.is_dense:
        return np.array2string(np.asarray(result), threshold=100, edgeitems=2)
    positions = zip(*(column[:_SHOWN].tolist() for column in result.coords), strict=True)
    rows = [(str(position), str(value)) for position, value in zip(positions, result.values, strict=False)]
    return columns(rows) + ("\n..." if result.nnz > _SHOWN else "")
