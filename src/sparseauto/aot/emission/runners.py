"""For one variant, its kernel and the C function that enters a call's sizes and arrays in its launch."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Hashable
from dataclasses import dataclass
from functools import reduce

from sparseauto.aot.emission.terms import Terms
from sparseauto.aot.search_spec import SearchSpec
from sparseauto.aot.variants import Variant
from sparseauto.errors import ScheduleError
from sparseauto.ir import complexity
from sparseauto.ir.iteration import is_assembled
from sparseauto.ir.partition import Writes
from sparseauto.ir.polynomial import Polynomial
from sparseauto.ir.schedule import Schedule
from sparseauto.ir.tracking import with_tensor
from sparseauto.ir.tree import stages, target_of
from sparseauto.lowering.kernel import Extent, Kernel
from sparseauto.notation.text import show
from sparseauto.runtime.cells import CellTable
from sparseauto.runtime.description import Description, Part
from sparseauto.runtime.grouping import Pass, Setting, runs_of
from sparseauto.runtime.structs import Cell

_DEFINITION = re.compile(r"^(?:struct .* |(?:int|int64_t|void) )(\w+)(?:\(| {)", re.MULTILINE)


@dataclass(frozen=True, slots=True)
class Runner:
    variant: Variant
    costed: Schedule  # its costs are in the sizes of operands
    kernel: Kernel
    text: str  # the body of `int run(const sa_call *call, real *result)`


def _private(source: str) -> str:
    """`source` with none of its functions seen by the linker."""
    return re.sub(r"^(?=(int|int64_t|void) \w+\()", "static ", source, flags=re.MULTILINE)


def numbered(source: str, number: int, user: str) -> str:
    """`source` and then `user`, with the names that `source` defines told apart by `number`."""
    names = "|".join(_DEFINITION.findall(source))
    return re.sub(rf"\b({names})\b", rf"\1_of{number}", f"{_private(source)}\n\n{user}")


def runner(question: SearchSpec, variant: Variant, kernel: Kernel, setting: Setting) -> Runner:
    """Raises a `ScheduleError` with the reason if the variant needs what only Python provides."""
    costed, terms = _on_shared_patterns(variant.schedule), Terms(question)
    for stage in kernel.stages:
        if is_assembled(stage.target):
            raise ScheduleError(f"the pattern of {show(stage.target)} is not that of an operand")
    if len(list(runs_of(setting.passes))) > 1:
        raise ScheduleError("it converts a temporary to another format")
    if unknown := set((costed.time + costed.memory).symbols).difference(terms.sizes):
        raise ScheduleError(f"its cost depends on {min(unknown)}, which is no size of an operand")
    symbols = complexity.Symbols(question.expression)
    work = {target_of(nest).name: complexity.time(symbols, nest) for nest in stages(costed.root)}
    lines: list[str] = []

    def shares(table: CellTable, group: Pass) -> tuple[Cell, Cell]:
        threads, chunks = table.entered(("threads", group)), table.entered(("chunks", group))
        targets = [stage.target for stage in group]
        each = (work.get(target.name, Polynomial.product(target.indices)) for target in targets)
        scattered = (stage.target for stage in group if stage.sharing.writes is Writes.COPIES)
        copied = " + ".join(terms.product("sizeof(real)", target.indices) for target in scattered) or "0"
        total = terms.polynomial(sum(each, Polynomial()))
        lines.append(f"sa_share_out(&cells[{threads.number}], &cells[{chunks.number}], {total}, {copied});")
        return threads, chunks

    result = kernel.stages[-1].target.name
    described = Description(setting, setting.passes, [result], shares)
    table = described.table
    rules = [
        f"{{SA_{rule.operation.name},{rule.to},{rule.a},{rule.b}}}" for rule in table.sizing + table.placing
    ]
    cells = [f"(intptr_t){cell}" if isinstance(cell, str) else str(int(cell)) for cell in table.cells]
    text = [
        *_array("static const sa_rule rules", rules),
        *_array("int64_t cells", cells),
        *(
            f"cells[{cell.number}] = {_entered(question, terms, key)};"
            for key, cell in table.given.items()
            if not isinstance(key, tuple)
        ),
        f"cells[{described.outputs[result].address.number}] = (intptr_t)result;",
        *lines,
        f"return sa_execute(cells, rules, {len(table.sizing)}, {len(rules)});",
    ]
    return Runner(variant, costed, kernel, "\n".join(f"  {line}" for line in text))


def _on_shared_patterns(schedule: Schedule) -> Schedule:
    """`schedule` with each temporary that follows a pattern read as its producer writes it."""
    shared = [target for target in map(target_of, stages(schedule.root)) if target.pattern_source]
    return Schedule(schedule.expression, reduce(with_tensor, shared, schedule.root))


def _array(declaration: str, items: list[str]) -> list[str]:
    lines = textwrap.wrap(", ".join(items), 104, initial_indent="  ", subsequent_indent="  ")
    return [f"{declaration}[] = {{", *lines, "};"]


def _entered(question: SearchSpec, terms: Terms, key: Hashable) -> str:
    """Return the C expression for an extent, or for the size or the address of an operand's array."""
    match key:
        case Extent(index):
            return terms.sizes[index]
        case Part(name, format) if format != question.formats[name]:
            raise ScheduleError(f"it converts {name} to the format {str(format)!r}")
        case Part(name, _, "size", level):
            return terms.positions(name, level + 1)
        case Part(name, _, "values"):
            return f"(intptr_t)call->values[{terms.operands[name]}]"
        case Part(name, _, part, level):
            return f"(intptr_t)call->{part}[{terms.operands[name]}][{level}]"
    raise ScheduleError("it reads an array with gaps")
