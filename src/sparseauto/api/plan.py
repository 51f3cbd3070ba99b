"""`plan`: a compiled schedule that can be inspected, and run on many operands."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

from numpy.typing import DTypeLike, NDArray

from sparseauto.api.adoption import adopted
from sparseauto.api.binding import Binding, bind
from sparseauto.api.call import PreparedCall
from sparseauto.api.contract import in_order, program_for
from sparseauto.api.explanation import Cost, explanation
from sparseauto.api.inputs import Kind
from sparseauto.api.operands import describe
from sparseauto.api.options import Options, out_dtype
from sparseauto.api.program import Program, compiled, family_of, measured, within_limit
from sparseauto.api.recent import Recent
from sparseauto.api.tuning import tuned_program
from sparseauto.errors import OperandError, OperandTypeError
from sparseauto.formats import Format
from sparseauto.ir.schedule import Schedule
from sparseauto.ir.statements import unfused
from sparseauto.ir.tree import Stmt
from sparseauto.machine import host
from sparseauto.notation.subscripts import split_call
from sparseauto.runtime.threads import limit
from sparseauto.scheduler.prediction import predict
from sparseauto.scheduler.problem import Problem
from sparseauto.scheduler.products import search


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
    given = describe(in_order(subscripts, operands, named))[0]
    binding = bind(subscripts, given, options, out_dtype(out))
    if out is not None:
        options = options._replace(dtype=binding.dtype, format="dense")
    if schedule is None and not tune:
        return Plan(subscripts, options, binding, program_for(binding, given, options))
    with measured(binding, given, options.threads or limit(), options.memory_limit) as problem:
        if schedule is None:
            return Plan(subscripts, options, binding, tuned_program(binding, problem, given))
        program = compiled(binding, problem, adopted(schedule, binding))
        return Plan(
            subscripts, options, binding, within_limit(program, binding, problem.memory_limit), schedule
        )


class Plan:
    """A compiled contraction. Call it with any operands of the planned formats, dtype and widths."""

    def __init__(
        self,
        text: str,
        options: Options,
        binding: Binding,
        program: Program,
        schedule: Schedule | None = None,
    ) -> None:
        self._text, self._options, self._binding, self._program = text, options, binding, program
        self._schedule = schedule or Schedule(binding.expression, program.root)
        self._programs, self._calls = Recent[Program](16), Recent[PreparedCall](64)
        self._programs.keep((family_of(binding), program.problem.threads), program)

    def __call__(self, /, *operands: Any, out: NDArray[Any] | None = None, **named: Any) -> Any:
        given, keys = describe(in_order(self._text, operands, named) if named else operands)
        threads = self._options.threads or limit()
        key = (threads, out if out is None else out_dtype(out), *keys)
        call = self._calls.get(key) or self._calls.keep(key, self._prepared(given, threads, out))
        return call(given, out)

    @property
    def schedule(self) -> Schedule:
        return self._schedule

    @property
    def source(self) -> str:
        """The generated C."""
        return self._program.kernel.source

    @cached_property
    def cost(self) -> Cost:
        prediction, size = self._program.prediction, self._program.temporary_bytes(self._binding)
        return Cost(round(prediction.iterations), size, prediction.seconds)

    def alternatives(self, count: int = 5) -> list[tuple[Schedule, Cost]]:
        """The search's best `count` schedules for the planned operands, best first, with their costs."""
        binding = self._binding
        roots = search(binding.expression, self._program.problem, binding.is_sparse, max(count, 1))[:count]
        return [(Schedule(binding.expression, root), self._predicted(root)) for root in roots]

    def explain(self) -> str:
        """The loop nest, temporaries and conversions, and the cost beside the unfused nest's and others'."""
        binding = self._binding
        formats = {
            name: Format(given.format.levels.replace("c", "s"), given.format.order)
            for name, given in binding.inputs.items()
        }
        plain = self._predicted(unfused(binding.expression.with_formats(formats)))
        others = [pair for pair in self.alternatives(4) if pair[0] != self._schedule][:3]
        return explanation(binding, self._program, self._schedule, self.cost, plain, others)

    def __repr__(self) -> str:
        return f"<Plan {self._text!r}: {self._schedule.brackets()}>"

    def __reduce__(self) -> tuple[Any, ...]:
        program = self._program
        return _rebuilt, (
            self._text,
            self._options,
            self._binding,
            program.problem,
            program.root,
            self._schedule,
        )

    def _predicted(self, root: Stmt) -> Cost:
        prediction = predict(root, self._program.problem)
        return Cost(round(prediction.iterations), round(prediction.temporary_bytes), prediction.seconds)

    def _prepared(self, operands: list[Any], threads: int, out: NDArray[Any] | None) -> PreparedCall:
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
        binding = replace(binding, expression=replace(binding.expression, result=planned.expression.result))
        key = family_of(binding), threads
        program = self._programs.get(key)
        if program is None:
            with measured(binding, operands, threads, options.memory_limit) as problem:
                # The same copies are made as for the planned operands, so the same kernel serves.
                program = compiled(
                    binding, replace(problem, packed=self._program.spec.packed), self._program.root
                )
            self._programs.keep(key, program)
        return PreparedCall(binding, within_limit(program, binding, program.problem.memory_limit))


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
    text: str, options: Options, binding: Binding, problem: Problem, root: Stmt, schedule: Schedule
) -> Plan:
    """An unpickled plan compiles its schedule for the processor that it finds itself on."""
    return Plan(text, options, binding, compiled(binding, replace(problem, machine=host()), root), schedule)
