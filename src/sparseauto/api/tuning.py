"""Timing the search's best few schedules on the real operands."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from sparseauto import pipeline
from sparseauto.api.binding import Binding
from sparseauto.api.call import PreparedCall
from sparseauto.api.compiled import Compiled
from sparseauto.api.facts import measured
from sparseauto.api.options import Options

CANDIDATES = 8
_ROUNDS = 3
_SECONDS = 0.02  # for each candidate in each round


def fastest(binding: Binding, operands: Sequence[Any], options: Options) -> Compiled:
    """Compile the search's best few schedules, and return the one that runs fastest on `operands`."""
    rivals = [pipeline.chosen(binding, operands, options)]
    with measured(binding, operands, options.thread_count, options.memory_limit) as problem:
        for schedule in pipeline.candidates(binding, problem, CANDIDATES):
            if schedule != rivals[0].schedule:
                compiled = pipeline.build(binding, problem, schedule)
                if compiled.temporary_bytes(binding) <= problem.memory_limit:
                    rivals.append(compiled)
    runs = [partial(PreparedCall(binding, compiled), operands) for compiled in rivals]
    # Rounds take turns, so that a passing disturbance does not fall on one candidate alone.
    rounds = [[least_seconds(run) for run in runs] for _ in range(_ROUNDS)]
    times = [min(column) for column in zip(*rounds, strict=True)]
    return rivals[times.index(min(times))]


def least_seconds(run: Callable[[], Any], budget: float = _SECONDS) -> float:
    """Return the time of the quickest of the calls that fit in `budget` seconds, or of one."""
    samples: list[float] = []
    while not samples or sum(samples) < budget:
        start = time.perf_counter()
        run()
        samples.append(time.perf_counter() - start)
    return min(samples)
