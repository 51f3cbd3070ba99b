"""Emitting a program. It has no frontier, so it gets one schedule, chosen for operands of usual sizes."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from sparseauto import pipeline
from sparseauto.aot.emission.files import Destination, refusal, require_emittable, write
from sparseauto.aot.emission.runners import Runner, runner
from sparseauto.aot.emission.terms import Terms, same_extents
from sparseauto.api.binding import Binding, bind
from sparseauto.api.facts import general, measured, specialisation
from sparseauto.api.operands import describe
from sparseauto.api.options import Options
from sparseauto.errors import ScheduleError
from sparseauto.ir.polynomial import Polynomial
from sparseauto.ir.schedule import Schedule
from sparseauto.ir.tracking import tracked
from sparseauto.ir.tree import indices_of, leaves
from sparseauto.lowering.program import lower_program
from sparseauto.notation.nodes import Access, Expression, accesses, unprimed
from sparseauto.pruning.constraints import Relation, parse_constraints
from sparseauto.pruning.points import pinned
from sparseauto.runtime.threads import limit
from sparseauto.scheduler.prediction import predict
from sparseauto.scheduler.problem import Problem
from sparseauto.storage import tensor

_WIDTH, _MATRIX_EXTENT, _TENSOR_EXTENT, _ENTRIES = 32, 4096, 256, 50_000
_CANDIDATES = 8  # in case the best schedules convert an operand


def emit_program(
    text: str, program: Expression, constraints: Iterable[str], destination: Destination
) -> tuple[Path, Path]:
    """Write C for `program`, which is `text` with its operands' formats."""
    mentions = [access for formula in program.formulas for access in accesses(formula.value)]
    indices = list(dict.fromkeys(unprimed(index) for access in mentions for index in access.indices))
    parsed = parse_constraints(constraints, {index: Polynomial.product([index]) for index in indices})
    relations = [relation for each in parsed for relation in each.relations]
    extents = _usual_extents(program, indices, relations)
    first = {access.name: access for access in reversed(program.inputs)}
    operands = describe([_specimen(first[name], extents, destination.dtype) for name in program.operands])
    binding = bind(text, operands, Options(), None)
    require_emittable(program, binding.kernel_dtype, destination.dtype)

    terms, reasons = Terms(program, indices, {}), list[ScheduleError]()
    classes = same_extents(program)
    fixed = {(classes.find(index), pinned(relations, index)) for index in indices}
    widths = tuple((index, n) for index, n in binding.widths if (classes.find(index), n) in fixed)
    with measured(binding, operands, limit(), None) as problem:
        problem = replace(problem, kept=frozenset())
        for schedule in pipeline.candidates(binding, problem, _CANDIDATES):
            try:
                runners = [
                    _runner(terms, schedule, replace(binding, widths=each), problem, destination)
                    for each in dict.fromkeys([(), widths])
                ]
            except ScheduleError as error:
                reasons.append(error)
            else:
                choice = (terms.if_widths(widths, "  return 1;") + "\n") * bool(widths) + "  return 0;"
                return write(destination, terms, [each.text for each in parsed], runners, choice)
    raise refusal("program", reasons[0])


def _runner(
    terms: Terms, schedule: Schedule, binding: Binding, problem: Problem, destination: Destination
) -> Runner:
    """Return the runner of `schedule`, with the widths of `binding` compiled in."""
    tree = tracked(schedule.root, problem.exact)
    facts = general(problem, binding.widths).knowing(indices_of(tree))
    prediction = predict(tree, facts, [result.name for result in terms.expression.results])
    tensors = [*binding.inputs, *(leaf.target.name for leaf in leaves(tree))]
    spec = replace(
        specialisation(binding, facts, prediction), wide=frozenset(tensors if destination.is_wide else ())
    )
    return runner(terms, schedule.brackets(), tree, spec, lower_program(tree, spec), facts)


def _usual_extents(program: Expression, indices: list[str], relations: list[Relation]) -> dict[str, int]:
    """Return an extent for each index. A width that the constraints fix is taken as it is."""
    classes, found = same_extents(program), dict[Any, int]()
    for access in program.inputs:
        for index in access.indices if access.is_sparse else ():
            extent = _TENSOR_EXTENT if len(access.indices) > 2 else _MATRIX_EXTENT
            found.setdefault(classes.find(index), extent)
    for index in indices:
        if extent := pinned(relations, index) or 0:
            found.setdefault(classes.find(index), min(max(extent, 2), _MATRIX_EXTENT))
    return {index: found.get(classes.find(index), _WIDTH) for index in indices}


def _specimen(access: Access, extents: Mapping[str, int], dtype: np.dtype[Any]) -> Any:
    shape = tuple(extents[unprimed(index)] for index in access.indices)
    if not access.is_sparse:
        stored = np.empty([shape[mode] for mode in access.format.order], dtype)
        return stored.transpose(np.argsort(access.format.order))
    coords = np.random.default_rng(0).integers(0, shape, (_ENTRIES, len(shape))).T
    return tensor((np.ones(_ENTRIES, dtype), tuple(coords)), access.format, shape=shape)
