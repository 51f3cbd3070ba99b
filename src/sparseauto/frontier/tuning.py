"""The last stage of the default rules: a few tiled and vectorised variants that are fast at all sizes.

Polynomials cannot tell which register block or tile suits a machine. So the search of `einsum` is run at
sample sizes, and of its picks those are kept that the cost model needs to be near the best everywhere.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from sparseauto.errors import ScheduleError, SizeError
from sparseauto.frontier.question import Question
from sparseauto.frontier.samples import Sample, samples
from sparseauto.frontier.variants import Variant
from sparseauto.notation.nodes import accesses
from sparseauto.optimizer.prediction import predict
from sparseauto.optimizer.problem import Problem
from sparseauto.optimizer.search import search
from sparseauto.scheduling.legality import check
from sparseauto.scheduling.schedule import Schedule

MOST_VARIANTS = 10
NEAR = 1.02  # a variant this close to the best needs no other beside it
_SAMPLES = 32
_MOST_SEARCHES, _FEWEST_SEARCHES = 20, 3
_HOPELESS = 1000.0  # stands for the slowness of a variant that does not fit in memory


def tuned(question: Question) -> tuple[Variant, ...]:
    """There are none for an expression that takes diagonals."""
    found = list(accesses(question.expression.value))
    if any(len(set(access.indices)) < len(access.indices) for access in found):
        return ()
    problems = samples(question, _SAMPLES, ["float32", "float32", "float64"], may_keep=True)
    # Each search takes about half as long again with every further loop, and twice that with a factor.
    searches = round(_MOST_SEARCHES / 1.5 ** max(0, 2 * len(found) + len(question.sizes.extents) - 12))
    picks = list(dict.fromkeys(_picks(question, problems[: max(searches, _FEWEST_SEARCHES)])))
    times = np.array([[seconds(question, pick, problem) for _, problem in problems] for pick in picks])
    return tuple(picks[number] for number in cover(times)) if picks else ()


def _picks(question: Question, problems: list[Sample]) -> Iterator[Variant]:
    binding = question.specimen("float32")[0]
    for _, problem in problems:
        with suppress(SizeError, ScheduleError):
            [root] = search(question.expression, problem, binding.is_sparse)
            check(question.expression, root)  # as loading will
            schedule = Schedule(question.expression, root)
            yield Variant(schedule, predict(root, problem).packed)
            yield Variant(schedule)


def seconds(question: Question, variant: Variant, problem: Problem) -> float:
    prediction = predict(variant.schedule.root, variant.facing(problem, question.widths))
    return prediction.seconds if prediction.temporary_bytes <= problem.memory_limit else math.inf


def cover(times: NDArray[np.float64]) -> list[int]:
    """Few rows, the most useful first, such that in each column one of them is near the least."""
    times = times[:, np.isfinite(times.min(axis=0))]
    losses = np.log(np.clip(times / times.min(axis=0), NEAR, _HOPELESS) / NEAR)
    chosen = [int(losses.sum(axis=1).argmin())]
    while len(chosen) < MOST_VARIANTS and (left := losses[chosen].min(axis=0)).any():
        chosen.append(int(np.minimum(losses, left).sum(axis=1).argmin()))
    return chosen
