"""Timing the search's best few schedules on the real operands, and remembering the winner."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from sparseauto.api.binding import Binding
from sparseauto.api.call import PreparedCall
from sparseauto.api.program import Program, best_program, compiled, family_of
from sparseauto.errors import Error
from sparseauto.ir.schedule import Schedule
from sparseauto.machine import cpu_signature
from sparseauto.runtime import disk_cache
from sparseauto.scheduler.problem import Problem
from sparseauto.scheduler.products import search

CANDIDATES = 8
_ROUNDS = 3
_SECONDS = 0.02  # for each candidate in each round


def tuned_program(binding: Binding, problem: Problem, operands: Sequence[Any]) -> Program:
    sizes = [dict(binding.extents), *(given.entries for given in binding.inputs.values())]
    key = repr(("tuned", family_of(binding), sizes, problem.threads, problem.memory_limit, cpu_signature()))
    if remembered := disk_cache.recall(key):
        with suppress(Error):  # written by a release whose schedules this one cannot read
            return compiled(binding, problem, Schedule.from_json(remembered).root)

    programs = [best_program(binding, problem)]
    for root in search(binding.expression, problem, binding.is_sparse, CANDIDATES)[1:]:
        program = compiled(binding, problem, root)
        if program.temporary_bytes(binding) <= problem.memory_limit:
            programs.append(program)
    runs = [partial(PreparedCall(binding, program), operands) for program in programs]
    # Rounds take turns, so that a passing disturbance does not fall on one candidate alone.
    rounds = [[least_seconds(run) for run in runs] for _ in range(_ROUNDS)]
    times = [min(column) for column in zip(*rounds, strict=True)]
    winner = programs[times.index(min(times))]
    disk_cache.remember(key, Schedule(binding.expression, winner.root).to_json())
    return winner


def least_seconds(run: Callable[[], Any], budget: float = _SECONDS) -> float:
    """The quickest of the calls that fit in `budget` seconds, or of one."""
    samples: list[float] = []
    while not samples or sum(samples) < budget:
        start = time.perf_counter()
        run()
        samples.append(time.perf_counter() - start)
    return min(samples)
