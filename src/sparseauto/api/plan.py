"""`plan`: a compiled schedule that can be inspected, and run on many operands."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

from numpy.typing import DTypeLike, NDArray

from sparseauto import pipeline
from sparseauto.api import choices
from sparseauto.api.adoption import adopted
from sparseauto.api.binding import Binding, bind
from sparseauto.api.compiled import Compiled, within_limit
from sparseauto.api.contract import in_order
from sparseauto.api.explanation import Cost, explanation
from sparseauto.api.facts import measured
from sparseauto.api.inputs import Kind
from sparseauto.api.operands import describe
from sparseauto.api.options import Options, out_dtype
from sparseauto.api.recent import Recent
from sparseauto.api.tuning import fastest
from sparseauto.api.warm import WarmCalls
from sparseauto.errors import OperandError, OperandTypeError
from sparseauto.formats import Format
from sparseauto.ir.schedule import Schedule
from sparseauto.ir.statements import is_single_formula, unfused
from sparseauto.ir.tree import Stmt
from sparseauto.machine import host
from sparseauto.notation.subscripts import split_call
from sparseauto.rewriting.by_hand import unfused_program
from sparseauto.runtime.threads import limit
from sparseauto.scheduler.prediction import predict
from sparseauto.scheduler.problem import Problem


def plan(
    subscripts: Any,
    /,
    *operands: Any,
    out: NDArray[Any] | None = None,
    dtype: DTypeLike | None = None,
    format: str | Format | None = None,
    threads: int | None = None,
    memory_limit: int | None = None,
    optimize: Any = None,
    order: str | None = "K",
    casting: str = "safe",
    schedule: Schedule | None = None,
    tune: bool = False,
    **named: Any,
) -> Plan:
    """Schedule and compile einsum subscripts or a formula for these operands, without running it.

    `schedule` replaces the search. `tune` times the search's best few on the operands, keeps the
    fastest and remembers it on disk. The other arguments are those of `einsum`.
    """
    if not isinstance(subscripts, str):
        subscripts, operands = split_call(subscripts, *operands)
    if schedule is not None and tune:
        raise OperandError("tune=True chooses a schedule, so schedule= cannot be given too; leave one out")
    options = Options(dtype, format, threads, memory_limit, order, casting).checked()
    given = describe(in_order(subscripts, operands, named), subscripts)
    binding = bind(subscripts, given, options, out_dtype(out))
    if out is not None:
        options = options._replace(dtype=binding.dtype, format="dense")
    if tune:
        compiled = choices.tuned(binding, options, lambda _: fastest(binding, given, options))
    elif schedule is None:
        compiled = pipeline.chosen(binding, given, options)
    else:
        fitted = Schedule(binding.expression, adopted(schedule, binding), schedule.is_rewritten)
        with measured(binding, given, options.thread_count, options.memory_limit) as problem:
            compiled = within_limit(pipeline.build(binding, problem, fitted), binding, problem.memory_limit)
    return Plan(subscripts, options, binding, compiled, schedule or compiled.schedule)


class Plan:
    """A compiled contraction. Call it with any operands of the planned formats, dtype and widths."""

    def __init__(
        self, text: str, options: Options, binding: Binding, compiled: Compiled, schedule: Schedule
    ) -> None:
        self._text, self._options, self._binding, self._compiled = text, options, binding, compiled
        self._schedule = schedule  # as the user wrote it, if they did
        self._variants, self._calls = Recent[Compiled](16), Recent[WarmCalls](16)
        self._variants.keep((choices.family_of(binding), compiled.problem.threads), compiled)

    def __call__(self, /, *operands: Any, out: NDArray[Any] | None = None, **named: Any) -> Any:
        given = in_order(self._text, operands, named) if named else operands
        most = limit()
        threads = self._options.threads or most
        key = threads if out is None else (threads, out_dtype(out))
        warm = self._calls.get(key) or self._calls.keep(key, WarmCalls())
        if (result := warm.first_fit(warm.calls, given, out)) is not None:
            return result
        given = describe(given, self._text)
        if (result := warm.first_fit(warm.calls, given, out)) is not None:
            return result
        is_exact = self._options.memory_limit is not None
        return warm.add(self._choice(given, threads, out), given, is_exact)(given, out)

    @property
    def schedule(self) -> Schedule:
        """The schedule that runs."""
        return self._schedule

    @property
    def source(self) -> str:
        """The generated C."""
        return self._compiled.kernel.source

    @cached_property
    def cost(self) -> Cost:
        """The predicted cost of a call on the planned operands."""
        prediction, size = self._compiled.prediction, self._compiled.temporary_bytes(self._binding)
        return Cost(round(prediction.iterations), size, prediction.seconds)

    def alternatives(self, count: int = 5) -> list[tuple[Schedule, Cost]]:
        """Return the search's best `count` schedules for the planned operands, with their costs."""
        schedules = pipeline.candidates(self._binding, self._compiled.problem, max(count, 1))[:count]
        return [(schedule, self._predicted(schedule.root)) for schedule in schedules]

    def explain(self) -> str:
        """Describe the loop nest, temporaries and conversions, and compare the cost with other nests'."""
        binding = self._binding
        formats = {
            name: Format(given.format.levels.replace("c", "s"), given.format.order)
            for name, given in binding.inputs.items()
        }
        program, sparse = (
            binding.expression.with_formats(formats),
            {r.access.name for r in binding.results if r.is_sparse},
        )
        plain = self._predicted(
            unfused(program) if is_single_formula(program) else unfused_program(program, sparse).root
        )
        others = [pair for pair in self.alternatives(4) if pair[0] != self._schedule][:3]
        return explanation(binding, self._compiled, self.cost, plain, others)

    def __repr__(self) -> str:
        return f"<Plan {self._text!r}: {self._schedule.brackets()}>"

    def __reduce__(self) -> tuple[Any, ...]:
        problem, fitted = self._compiled.problem, self._compiled.schedule
        return _rebuilt, (self._text, self._options, self._binding, problem, fitted, self._schedule)

    def _predicted(self, root: Stmt) -> Cost:
        prediction = predict(root, self._compiled.problem, [r.access.name for r in self._binding.results])
        return Cost(round(prediction.iterations), round(prediction.temporary_bytes), prediction.seconds)

    def _choice(self, operands: list[Any], threads: int, out: NDArray[Any] | None) -> choices.Choice:
        planned, options = self._binding, self._options
        if len(operands) != len(planned.written.operands):
            names = planned.written.operands
            raise OperandError(
                f"the plan takes {len(names)} operands ({', '.join(names)}), not {len(operands)}"
            )
        binding = replace(bind(self._text, operands, options, None), widths=planned.widths)
        _require_fit(planned, binding)
        if out is not None:
            if binding.is_sparse:
                raise OperandError(
                    "this plan's result is sparse, so it cannot go to out; plan with format='dense'"
                )
            bind(self._text, operands, options._replace(dtype=binding.dtype, format=None), out_dtype(out))
        layouts = {
            result.access.name: result.access for result in planned.results if not planned.written.parameters
        }
        expression = binding.expression.map_formulas(
            lambda f: replace(f, result=layouts.get(f.result.name, f.result))
        )
        binding = replace(binding, expression=expression)
        key = choices.family_of(binding), threads
        compiled = self._variants.get(key)
        if compiled is None:
            with measured(binding, operands, threads, options.memory_limit) as problem:
                # The same copies are made as for the planned operands, so the same kernel serves.
                settled = replace(problem, packed=self._compiled.spec.packed)
                compiled = self._variants.keep(key, pipeline.build(binding, settled, self._compiled.schedule))
        return choices.for_family(binding, within_limit(compiled, binding, compiled.problem.memory_limit))


def _require_fit(planned: Binding, binding: Binding) -> None:
    again = "; make another plan, or call sparseauto.einsum"
    if binding.dtype != planned.dtype or binding.kernel_dtype != planned.kernel_dtype:
        raise OperandTypeError(
            f"the plan computes {planned.dtype}, but these operands give {binding.dtype}{again}"
        )
    for index, width in planned.widths:
        if binding.extents.get(index) != width:
            raise OperandError(
                f"the plan is compiled for extent {width} of index {index!r}, "
                f"not {binding.extents.get(index)}{again}"
            )
    for name, old in planned.inputs.items():
        new = binding.inputs.get(name)
        if new is None or new.axes != old.axes or binding.written != planned.written:
            raise OperandError(f"{old.name} has other modes, or other extents of 1, than planned{again}")
        is_alike = new.kind is old.kind and (
            old.kind in (Kind.ARRAY, Kind.LOOSE) or len(set(old.axes)) < len(old.axes)
        )
        if not is_alike and new.format != old.format:
            raise OperandError(f"the plan reads {old.name} as {old.format}, but it is {new.format}{again}")


def _rebuilt(
    text: str, options: Options, binding: Binding, problem: Problem, fitted: Schedule, schedule: Schedule
) -> Plan:
    """Return an unpickled plan, with its schedule compiled for this processor."""
    compiled = pipeline.build(binding, replace(problem, machine=host()), fitted)
    return Plan(text, options, binding, compiled, schedule)
