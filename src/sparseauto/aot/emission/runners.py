"""For one variant, its kernel and the C function that runs its stages in turn, as `Launch` would."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce

from sparseauto.aot.emission.terms import Terms
from sparseauto.aot.search_spec import SearchSpec
from sparseauto.aot.variants import Variant
from sparseauto.errors import ScheduleError
from sparseauto.ir import complexity
from sparseauto.ir.iteration import keys, tail
from sparseauto.ir.partition import Writes
from sparseauto.ir.polynomial import Polynomial
from sparseauto.ir.schedule import Schedule
from sparseauto.ir.tracking import with_tensor
from sparseauto.ir.tree import stages, target_of
from sparseauto.lowering.code import Code
from sparseauto.lowering.kernel import Array, Buffer, Extent, Header, Kernel, Slot, Stage, Weight
from sparseauto.notation.nodes import Access
from sparseauto.notation.text import show
from sparseauto.scheduler.prediction import Workload

_DEFINITION = re.compile(r"^(?!typedef)[A-Za-z][^(\n]*?(\w+)\(", re.MULTILINE)


@dataclass(frozen=True, slots=True)
class Runner:
    variant: Variant
    costed: Schedule  # its costs are in the sizes of operands
    kernel: Kernel
    text: str  # the body of `int run(const sa_call *call, real *result)`


def private(source: str) -> str:
    """`source` with none of its functions seen by the linker."""
    return re.sub(r"^(?=(int|int64_t|void) \w+\()", "static ", source, flags=re.MULTILINE)


def numbered(source: str, number: int, user: str) -> str:
    """`source` and then `user`, with the functions that `source` defines told apart by `number`."""
    names = "|".join(_DEFINITION.findall(source))
    return re.sub(rf"\b({names})\b", rf"\1_of{number}", f"{private(source)}\n\n{user}")


def runner(
    question: SearchSpec, variant: Variant, kernel: Kernel, workloads: Mapping[str, Workload]
) -> Runner:
    """Raises a `ScheduleError` with the reason if the variant needs what only Python provides."""
    costed = _on_shared_patterns(variant.schedule)
    writer, code = _Writer(question, costed, kernel), Code(1)
    count = len(kernel.stages)
    code.line(f"void *made[{count}] = {{0}};")
    code.line(f"int64_t at[{count}] = {{0}};")
    code.line("int status = SA_OK;")
    for number, stage in enumerate(kernel.stages):
        workload = workloads.get(stage.target.name)
        writer.stage(code, number, stage, workload.weights if workload else ())
    code.line(f"for (int n = 0; n < {count}; n++) free(made[n]);")
    code.line("return status;")
    return Runner(variant, costed, kernel, str(code))


def _on_shared_patterns(schedule: Schedule) -> Schedule:
    """`schedule` with each temporary that follows a pattern read as its producer writes it."""
    shared = [target for target in map(target_of, stages(schedule.root)) if target.pattern_source]
    return Schedule(schedule.expression, reduce(with_tensor, shared, schedule.root))


class _Writer:
    def __init__(self, question: SearchSpec, schedule: Schedule, kernel: Kernel) -> None:
        self.terms, self.formats, self.stages = Terms(question), question.formats, kernel.stages
        self.made = {stage.target.name: number for number, stage in enumerate(kernel.stages)}
        symbols = complexity.Symbols(question.expression)
        self.work = {target_of(nest).name: complexity.time(symbols, nest) for nest in stages(schedule.root)}
        for stage in kernel.stages:
            if stage.target.is_sparse and not stage.target.pattern_source:
                raise ScheduleError(f"the pattern of {show(stage.target)} is not that of an operand")
        if unknown := set((schedule.time + schedule.memory).symbols).difference(self.terms.sizes):
            raise ScheduleError(f"its cost depends on {min(unknown)}, which is no size of an operand")

    def stage(self, code: Code, number: int, stage: Stage, weights: tuple[int, ...]) -> None:
        target, source = stage.target, stage.copies
        is_last = stage is self.stages[-1]
        header = self._header(stage) | ({Header.TARGET: "(intptr_t)result"} if is_last else {})
        condition = "!status"
        if source and source.format == target.format:
            code.line(f"at[{number}] = {self._array(source, 'values', 0)};")
            condition += f" && at[{number}] % SA_LINE"  # an aligned operand needs no copy
        with code.block(f"if ({condition})"):
            code.line(f"int64_t arg[{len(Header) + len(stage.slots)}] = {{0}};")
            for field, value in header.items():
                code.line(f"arg[{field.name}] = {value};")
            places = {slot: place for place, slot in enumerate(stage.slots, len(Header))}
            for slot in sorted(stage.slots, key=lambda slot: not (isinstance(slot, Buffer) and slot.zeroed)):
                code.line(f"arg[{places[slot]}] = {self._slot(slot, weights)};")
            work = self.terms.polynomial(self.work.get(target.name, Polynomial.product(target.indices)))
            code.line(f"status = sa_launch(arg, {work}, {'0' if is_last else f'&made[{number}]'});")
            code.line(f"at[{number}] = arg[TARGET];")

    def _header(self, stage: Stage) -> dict[Header, str]:
        target, sharing, terms = stage.target, stage.sharing, self.terms
        entries = self._positions(target, len(keys(target))) if target.is_sparse else "1"
        size = terms.product(f"sa_times({entries}, sizeof(real))", tail(target))
        row = terms.product("sizeof(real)", target.stored[1:])
        rows = terms.sizes[sharing.index] if sharing.index else "1"
        return {
            Header.BODY: f"(intptr_t){stage.name}",
            Header.WORK: f"(intptr_t){stage.name}_work" if sharing.weighed else "0",
            Header.FIBRE: f"(intptr_t){stage.name}_fibre" if sharing.splits else "0",
            Header.FILL: f"(intptr_t){stage.fill}",
            Header.ADD: f"(intptr_t){stage.merge}",
            Header.COPIES: str(int(sharing.writes is Writes.COPIES)),
            Header.ROWS: self._positions(sharing.lead, 1) if sharing.lead else rows,
            Header.GRAIN: str(sharing.grain),
            Header.TARGET_BYTES: size,
            Header.CLEAR: str(int(stage.clears)),
            Header.SPARE_BYTES: {Writes.COPIES: size, Writes.CARRIED: row}.get(sharing.writes, "0"),
        }

    def _slot(self, slot: Slot, weights: tuple[int, ...]) -> str:
        match slot:
            case Extent(index):
                return self.terms.sizes[index]
            case Array(access, part, level):
                return self._array(access, part, level)
            case Weight(level):
                return str(weights[level])
            case Buffer(_, size, indices, zeroed):
                return f"sa_reserve(arg, {self.terms.product(str(size), indices)}, {int(zeroed)})"
        raise ScheduleError("it reads an array with gaps")

    def _array(self, access: Access, part: str, level: int) -> str:
        owner = self._owner(access)
        if part != "values":
            return f"(intptr_t)call->{part}[{self.terms.operands[owner]}][{level}]"
        if access.name in self.made:
            return f"at[{self.made[access.name]}]"
        return f"(intptr_t)call->values[{self.terms.operands[owner]}]"

    def _positions(self, access: Access, depth: int) -> str:
        return self.terms.positions(self._owner(access), depth)

    def _owner(self, access: Access) -> str:
        """The name of the tensor whose levels `access` has."""
        made = self.stages[self.made[access.name]].target if access.name in self.made else None
        if access.format != (made.format if made else self.formats[access.name]):
            raise ScheduleError(f"it converts {access.name} to the format {str(access.format)!r}")
        return self._owner(made.pattern_source) if made and made.pattern_source else access.name
