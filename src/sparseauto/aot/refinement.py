"""The last stage of the default rules: a few tiled and vectorised variants that are fast at all sizes.

Polynomials cannot tell which register block or tile suits a machine. So the search of `einsum` is run at
sample sizes, and of its picks those are kept that the cost model needs to be near the best everywhere.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
from numpy.typing import DTypeLike

from sparseauto.aot.prefetching import prefetches, without_prefetch
from sparseauto.aot.samples import SampleProblem, likely_widths, samples
from sparseauto.aot.search_spec import SearchSpec
from sparseauto.aot.variants import Variant, Widths
from sparseauto.errors import ScheduleError, SizeError
from sparseauto.ir.legality import check
from sparseauto.ir.schedule import Schedule
from sparseauto.notation.nodes import accesses
from sparseauto.scheduler.prediction import Prediction, predict
from sparseauto.scheduler.problem import Problem
from sparseauto.scheduler.products import search

NEAR = 1.03  # a schedule this close to the best needs no other beside it
MOST_GENERAL = 8  # schedules for all widths
_MOST_SPECIAL = 4  # schedules for each set of likely widths
_DTYPES: list[DTypeLike] = ["float32", "float32", "float32", "float32", "float64"]
_MOST_SEARCHES, _FEWEST_SEARCHES = 22, 3
_SAMPLES = 36
_HOPELESS = 1000.0  # stands for the slowness of a schedule that does not fit in memory


def tuned(question: SearchSpec) -> tuple[Variant, ...]:
    """There are none for an expression that takes diagonals."""
    if question.has_diagonals:
        return ()
    likely = likely_widths(question)
    drawn = samples(question, _SAMPLES, _DTYPES, may_keep=True, widths=likely)
    found = picks(question, drawn)
    groups = {widths: [s for s in drawn if s.has(widths)] for widths in likely}
    others = [sample for sample in drawn if not any(sample in group for group in groups.values())]
    # Even if the constraints fix every width, operands may break them.
    variants = cover(found, others or drawn[:1], MOST_GENERAL)
    for widths, group in groups.items():
        variants += cover(found, group, MOST_GENERAL if len(groups) == 1 else _MOST_SPECIAL, widths)
    twins = (replace(variant, schedule=without_prefetch(variant.schedule)) for variant in variants)
    return tuple(dict.fromkeys([*variants, *twins]))


def picks(question: SearchSpec, drawn: Sequence[SampleProblem], count: int = 1) -> list[Schedule]:
    """Return the `count` best schedules for each of the first samples.

    Of those alike, one that prefetches stays.
    """
    # A search takes about half as long again with every further loop, and three times as long with a factor.
    size = 2.5 * len(list(accesses(question.expression.value))) + len(question.sizes.extents)
    searches = max(_FEWEST_SEARCHES, int(_MOST_SEARCHES / 1.6 ** max(0, size - 14.4)))
    is_sparse = question.specimen("float32")[0].is_sparse
    found = []
    for _, problem in drawn[:searches]:
        with suppress(SizeError, ScheduleError):
            for root in search(question.expression, problem, is_sparse, count):
                check(question.expression, root)  # as loading will
                found.append(Schedule(question.expression, root))
    return list({without_prefetch(each): each for each in sorted(found, key=prefetches)}.values())


def cover(
    schedules: Sequence[Schedule], drawn: Sequence[SampleProblem], most: int, widths: Widths = ()
) -> list[Variant]:
    """Return variants of up to `most` of `schedules`, such that one is near the best at each sample."""
    if not schedules:
        return []
    problems = [replace(problem, widths=frozenset(dict(widths))) for _, problem in drawn]
    predictions = [[predict(schedule.root, problem) for problem in problems] for schedule in schedules]
    times = [list(map(_seconds, row, problems)) for row in predictions]
    # Each schedule makes the copies that suit it best, but a kernel has to settle on some.
    variants = [
        Variant(schedules[row], packed, widths)
        for row in _needed(times, most)
        for packed in dict.fromkeys(prediction.packed for prediction in predictions[row])
    ]
    times = [[seconds(variant, problem) for problem in problems] for variant in variants]
    return [variants[row] for row in _needed(times, most + 1)]


def seconds(variant: Variant, problem: Problem) -> float:
    return _seconds(predict(variant.schedule.root, variant.facing(problem)), problem)


def _seconds(prediction: Prediction, problem: Problem) -> float:
    return prediction.seconds if prediction.temporary_bytes <= problem.memory_limit else math.inf


def _needed(rows: list[list[float]], most: int) -> list[int]:
    """Up to `most` rows, the most useful first, such that in each column one of them is near the least."""
    times = np.array(rows)
    times = times[:, np.isfinite(times.min(axis=0))]
    losses = np.log(np.clip(times / times.min(axis=0), NEAR, _HOPELESS) / NEAR)
    chosen = [int(losses.sum(axis=1).argmin())]
    while len(chosen) < most and (left := losses[chosen].min(axis=0)).any():
        chosen.append(int(np.minimum(losses, left).sum(axis=1).argmin()))
    return chosen
