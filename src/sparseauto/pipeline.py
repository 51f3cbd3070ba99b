"""The way from text and operands to loaded code. Each stage is called here, in turn.

    text ─parse, bind─▶ binding ─measure─▶ problem ─search─▶ schedule ─rewrite, check─▶ tree
         ─lower─▶ C ─compile─▶ library

`api.call` then launches the library, and `api.choices` remembers what came out.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from sparseauto import scheduler
from sparseauto.api import choices
from sparseauto.api.binding import Binding, bind
from sparseauto.api.compiled import Compiled, within_limit
from sparseauto.api.dtypes import DType
from sparseauto.api.facts import Widths, general, measured, specialisation, typical, with_block_widths
from sparseauto.api.options import Options
from sparseauto.api.traits import with_traits
from sparseauto.ir.schedule import Schedule
from sparseauto.ir.tracking import tracked
from sparseauto.ir.tree import indices_of
from sparseauto.lowering.program import lower_program
from sparseauto.notation.text import show
from sparseauto.reporting import headline, logged
from sparseauto.runtime import library
from sparseauto.runtime.support import support
from sparseauto.scheduler.prediction import predict
from sparseauto.scheduler.problem import Problem


def prepare(text: str, operands: Sequence[Any], options: Options, out: DType | None) -> choices.Choice:
    """Return the code for a call of `einsum` or `evaluate`. `operands` are as `describe` gives them."""
    binding = with_block_widths(bind(text, operands, options, out))  # parse and bind
    binding, condition = with_traits(binding, operands)
    choice = choices.for_call(binding, options, partial(best, binding, operands, options))
    return choice._replace(condition=condition)


def chosen(binding: Binding, operands: Sequence[Any], options: Options) -> Compiled:
    """Return the best code for these very widths, from a cache if one has it."""
    return choices.for_plan(binding, options, partial(best, binding, operands, options))


def best(binding: Binding, operands: Sequence[Any], options: Options, widths: Widths) -> Compiled:
    """Search, and compile with `widths` built in. Search again with less room if the code needs too much."""
    library.in_background(support)  # On a cold cache it compiles while this thread searches.
    with measured(binding, operands, options.thread_count, options.memory_limit) as problem:  # measure
        for room in dict.fromkeys([problem.memory_limit, problem.memory_limit // 2, 0]):
            tighter = replace(problem, memory_limit=room)
            [schedule] = candidates(binding, typical(tighter, widths))
            compiled = build(replace(binding, widths=widths), general(tighter, widths), schedule)
            if compiled.temporary_bytes(binding) <= problem.memory_limit:
                break
    return within_limit(
        replace(compiled, problem=problem.knowing(compiled.problem.extents)), binding, problem.memory_limit
    )


def candidates(binding: Binding, problem: Problem, count: int = 1) -> list[Schedule]:
    """Return the search's best schedules, best first."""
    sparse = {result.access.name for result in binding.results if result.is_sparse}
    with logged(lambda: f"searched for a schedule of {headline(show(binding.written))}"):
        return scheduler.choose(binding.expression, problem, sparse, count)  # search


def build(binding: Binding, problem: Problem, schedule: Schedule) -> Compiled:
    """Turn a schedule, chosen or written by hand, into loaded code."""
    schedule.check()  # check
    tree = tracked(schedule.root, problem.exact)  # rewrite
    problem = problem.knowing(indices_of(tree))
    prediction = predict(tree, problem, [result.access.name for result in binding.results])
    spec = specialisation(binding, problem, prediction)
    kernel = lower_program(tree, spec, show(binding.expression))  # lower
    code = library.load_parts(kernel.prelude, kernel.parts)  # compile
    return Compiled(schedule, tree, problem, prediction, spec, kernel, code)
