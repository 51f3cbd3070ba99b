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

from sparseauto.errors import ScheduleError, SizeError
from sparseauto.frontier.question import Question
from sparseauto.frontier.samples import Sample, likely_widths, samples
from sparseauto.frontier.variants import Variant
from sparseauto.notation.nodes import accesses
from sparseauto.optimizer.prediction import predict
from sparseauto.optimizer.problem import Problem
from sparseauto.optimizer.search import search
from sparseauto.scheduling.legality import check
from sparseauto.scheduling.schedule import Schedule

MOST_VARIANTS = 12  # for all widths, and as many again with widths compiled in
NEAR = 1.02  # a variant this close to the best needs no other beside it
_SAMPLES = 36
_DTYPES: list[DTypeLike] = ["float32"] * 4 + ["float64"]
_MOST_SEARCHES, _FEWEST_SEARCHES = 20, 3
_HOPELESS = 1000.0  # stands for the slowness of a variant that does not fit in memory


def tuned(question: Question) -> tuple[Variant, ...]:
    """There are none for an expression that takes diagonals."""
    if question.has_diagonals:
        return ()
    likely = likely_widths(question)
    drawn = samples(question, _SAMPLES, _DTYPES, may_keep=True, widths=likely)
    found = picks(question, drawn)
    groups = {widths: [s for s in drawn if dict(widths).items() <= s.sizes.items()] for widths in likely}
    others = [sample for sample in drawn if not any(sample in group for group in groups.values())]
    variants = []
    for widths, group in groups.items():
        compiled_in = [replace(pick, widths=widths) for pick in found]
        variants += cover(compiled_in, group, MOST_VARIANTS // len(groups))
    # Even if the constraints fix every width, operands may break them.
    general = cover(found, others, MOST_VARIANTS) or cover(found, drawn[:1], 1)
    return (*variants, *general) if general else ()


def picks(question: Question, drawn: Sequence[Sample], count: int = 1) -> list[Variant]:
    """The `count` best schedules for each of the first samples, with and without their copies."""
    # A search takes about half as long again with every further loop, and twice that with a factor.
    size = 2 * len(list(accesses(question.expression.value))) + len(question.sizes.extents)
    searches = max(_FEWEST_SEARCHES, round(_MOST_SEARCHES / 1.5 ** max(0, size - 12)))
    is_sparse = question.specimen("float32")[0].is_sparse
    found = []
    for _, problem in drawn[:searches]:
        with suppress(SizeError, ScheduleError):
            for root in search(question.expression, problem, is_sparse, count):
                check(question.expression, root)  # as loading will
                schedule = Schedule(question.expression, root)
                found += [Variant(schedule, predict(root, problem).packed), Variant(schedule)]
    return list(dict.fromkeys(found))


def seconds(variant: Variant, problem: Problem) -> float:
    prediction = predict(variant.schedule.root, variant.facing(problem))
    return prediction.seconds if prediction.temporary_bytes <= problem.memory_limit else math.inf


def cover(variants: Sequence[Variant], drawn: Sequence[Sample], most: int) -> list[Variant]:
    """Up to `most` of `variants`, the most useful first, such that one is near the best at each sample."""
    if not variants or not drawn:
        return []
    times = np.array([[seconds(variant, problem) for _, problem in drawn] for variant in variants])
    times = times[:, np.isfinite(times.min(axis=0))]
    losses = np.log(np.clip(times / times.min(axis=0), NEAR, _HOPELESS) / NEAR)
    chosen = [int(losses.sum(axis=1).argmin())]
    while len(chosen) < most and (left := losses[chosen].min(axis=0)).any():
        chosen.append(int(np.minimum(losses, left).sum(axis=1).argmin()))
    return [variants[number] for number in chosen]
