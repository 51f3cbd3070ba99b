"""Time the chosen schedule beside the unfused nest and the pairwise order."""

from __future__ import annotations

import math
import time
from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

import sparseauto as sa
from sparseauto.api.tuning import least_seconds
from sparseauto.cli import option_values
from sparseauto.cli.job import Request, add_job_arguments
from sparseauto.cli.report import Report, columns, duration
from sparseauto.cli.rival import pairwise_order
from sparseauto.cli.waiting import running

EXAMPLES = """
sparseauto bench "ij,ik,jk,jl->il" B=graph.mtx C=random D=random E=random --size k=64,l=64
sparseauto bench "ijk,jl,km->ilm" B=random:300x200x100:0.002 C=random D=random --size l=16,m=16 --threads 1
"""
_BUDGET = 0.3  # seconds of repeated calls for each contender

Row = dict[str, Any]
Results = list[sa.Tensor]


def add_arguments(parser: ArgumentParser) -> None:
    add_job_arguments(parser)
    parser.add_argument(
        "--time-limit",
        type=option_values.positive,
        default=10.0,
        metavar="SECONDS",
        help="leave out a rival if one call is predicted to take longer (default: 10)",
    )


def execute(args: Namespace) -> Report:
    job = Request.load(args)
    plan = job.plan()
    expected, ours = _measure(job, "plan", partial(plan, *job.operands.values()), plan.cost.seconds)
    rows = {"plan": ours}
    for name, rival in (("unfused", _unfused), ("pairwise", _pairwise)):
        try:
            rows[name] = row = rival(job, expected, args.time_limit)
        except sa.Error as refusal:
            rows[name] = {"skipped": option_values.with_flags(str(refusal), "format|dtype")}
        else:
            if "seconds" in row:
                row["ratio"] = row["seconds"] / ours["seconds"]
    table = columns([("", "time", "/ plan", "predicted", "difference"), *map(_cells, rows, rows.values())])
    parts = [job.heading(), str(plan.schedule), table]
    if "order" in rows["pairwise"]:
        parts.append(f"pairwise order: {rows['pairwise']['order']}")
    return Report(job.data(plan) | {"contenders": rows}, "\n\n".join(parts))


def _unfused(job: Request, expected: Results, limit: float) -> Row:
    plan = job.unfused_plan()
    if (predicted := plan.cost.seconds) > limit:
        reason = f"predicted to take {duration(predicted)}; raise --time-limit"
        return {"predicted_seconds": predicted, "skipped": reason}
    result, row = _measure(job, "unfused nest", partial(plan, *job.operands.values()), predicted)
    return row | {"difference": _largest_difference(result, expected)}


def _pairwise(job: Request, expected: Results, limit: float) -> Row:
    with running("looking for the best pairwise order"):
        order = pairwise_order(job, expected[-1].format.is_dense, limit)
    result, row = _measure(job, "pairwise order", order.run, order.seconds)
    return row | {"difference": _largest_difference(result, expected), "order": order.text}


def _measure(job: Request, name: str, call: Callable[[], Any], predicted: float) -> tuple[Results, Row]:
    """Time the calls. The first makes the layouts that the operands keep, so it is seldom the quickest."""
    with running(f"timing the {name}"):
        start = time.perf_counter()
        result = call()
        seconds = min(time.perf_counter() - start, least_seconds(call, _BUDGET))
    return list(job.results(result).values()), {"seconds": seconds, "predicted_seconds": predicted}


def _largest_difference(results: Results, expected: Results) -> float | None:
    shares = list(map(difference, results, expected))
    return None if None in shares else max(share or 0.0 for share in shares)


def difference(result: sa.Tensor, expected: sa.Tensor) -> float | None:
    """Return the largest difference, as a share of the largest value.

    None if there is an infinity or a NaN.
    """
    dtype = np.result_type(expected.dtype, float)
    ours, theirs = expected.astype(dtype), result.astype(dtype)
    with np.errstate(all="ignore"):
        if ours.format.is_dense and theirs.format.is_dense:
            gaps = np.asarray(ours) - np.asarray(theirs)
        else:  # the patterns may differ, and duplicates add up
            coords = [np.concatenate(pair) for pair in zip(ours.coords, theirs.coords, strict=True)]
            gaps = sa.tensor((np.concatenate([ours.values, -theirs.values]), coords), shape=ours.shape).values
        share = float(np.abs(gaps).max(initial=0) / (np.abs(ours.values).max(initial=0) or 1))
    return share if math.isfinite(share) else None


def _cells(name: str, row: Row) -> Sequence[str]:
    if "skipped" in row:
        return name, f"not run: {row['skipped']}"
    gap = row.get("difference", "")
    shown = f"{gap:.1e}" if isinstance(gap, float) else "not finite" if gap is None else ""
    return (
        name,
        duration(row["seconds"]),
        f"{row.get('ratio', 1):.2f}x",
        duration(row["predicted_seconds"]),
        shown,
    )
