"""For one schedule, its kernel and the C function that enters a call's sizes and arrays in its launch."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Hashable
from dataclasses import dataclass

from sparseauto.aot.emission.terms import Terms
from sparseauto.errors import ScheduleError
from sparseauto.ir.iteration import is_assembled, keys
from sparseauto.ir.partition import Writes
from sparseauto.ir.tree import Assign, Stmt, leaves, reads, stages, target_of
from sparseauto.lowering.kernel import Extent, Kernel, Specialisation
from sparseauto.notation.nodes import Access
from sparseauto.notation.text import show
from sparseauto.runtime.cells import CellTable
from sparseauto.runtime.description import Description, Part
from sparseauto.runtime.grouping import Pass, runs_of, setting_of
from sparseauto.runtime.structs import Cell
from sparseauto.scheduler.prediction import predict
from sparseauto.scheduler.problem import Problem

_DEFINITION = re.compile(r"^(?:struct .* |(?:int|int64_t|void) )(\w+)(?:\(| {)", re.MULTILINE)


@dataclass(frozen=True, slots=True)
class Runner:
    title: str
    kernel: Kernel
    results: tuple[Access, ...]  # as they are laid out
    body: str  # of `int run(const sa_call *call, real *const *results)`

    def source(self, number: int) -> str:
        """Return the kernel and `sa_runner<number>`, hidden from the linker and from other kernels."""
        kernel = "\n\n".join(self.kernel.parts).strip()
        names = "|".join(_DEFINITION.findall(kernel))
        kernel = re.sub(r"^(?=(int|int64_t|void) \w+\()", "static ", kernel, flags=re.MULTILINE)
        run = f"static int sa_runner{number}(const sa_call *call, real *const *results) {{\n{self.body}\n}}"
        return re.sub(rf"\b({names})\b", rf"\1_of{number}", f"{kernel}\n\n{run}")


def runner(
    terms: Terms, title: str, tree: Stmt, spec: Specialisation, kernel: Kernel, problem: Problem
) -> Runner:
    """Return the runner of a lowered tree. Raise a `ScheduleError` if it needs what only Python provides."""
    names = [result.name for result in terms.expression.results]
    workloads = predict(tree, problem, names).workloads
    setting = setting_of(tree, kernel, spec, names, workloads, problem.extents)
    for stage in kernel.stages:
        if is_assembled(stage.target):
            raise ScheduleError(f"the pattern of {show(stage.target)} is not that of an operand")
    if len(list(runs_of(setting.passes))) > 1:
        raise ScheduleError("it converts a temporary to another format")
    nests, sharing = {target_of(nest).name: nest for nest in stages(tree)}, list[str]()

    def shares(table: CellTable, group: Pass) -> tuple[Cell, Cell]:
        threads, chunks = table.entered(("threads", group)), table.entered(("chunks", group))
        own = [nests.get(stage.target.name, Assign(stage.target, ())) for stage in group]
        work = " + ".join(dict.fromkeys(_work(terms, nest, leaf) for nest in own for leaf in leaves(nest)))
        scattered = (stage.target for stage in group if stage.sharing.writes is Writes.COPIES)
        copied = " + ".join(terms.product("sizeof(real)", target.indices) for target in scattered) or "0"
        sharing.append(f"sa_share_out(&cells[{threads.number}], &cells[{chunks.number}], {work}, {copied});")
        return threads, chunks

    described = Description(setting, setting.passes, names, shares)
    table = described.table
    rules = [f"{{SA_{r.operation.name},{r.to},{r.a},{r.b}}}" for r in table.sizing + table.placing]
    cells = [f"(intptr_t){cell}" if isinstance(cell, str) else str(int(cell)) for cell in table.cells]
    given = [(cell, _entered(terms, key)) for key, cell in table.given.items() if not isinstance(key, tuple)]
    given += [(described.outputs[name].address, f"(intptr_t)results[{n}]") for n, name in enumerate(names)]
    lines = [
        *_array("static const sa_rule rules", rules),
        *_array("int64_t cells", cells),
        *(f"cells[{cell.number}] = {value};" for cell, value in given),
        *sharing,
        f"return sa_execute(cells, rules, {len(table.sizing)}, {len(rules)});",
    ]
    results = tuple(described.targets[name] for name in names)
    return Runner(title, kernel, results, "\n".join(f"  {line}" for line in lines))


def _work(terms: Terms, nest: Stmt, leaf: Assign) -> str:
    """Return a rough count of the times that an assignment runs."""
    indices = dict.fromkeys(index for access in (leaf.target, *reads(leaf)) for index in access.indices)
    owners = [access.owner for access in (target_of(nest), *reads(nest))]
    walks = [
        (len(keys(access)), access)
        for access in owners
        if access.is_sparse and access.name in terms.operands and indices.keys() >= set(keys(access))
    ]
    if not walks:
        return f"(double){terms.product('1', indices)}"
    depth, walked = max(walks, key=lambda walk: walk[0])
    rest = (index for index in indices if index not in keys(walked))
    return f"(double){terms.product(terms.positions(walked.name, depth), rest)}"


def _array(declaration: str, items: list[str]) -> list[str]:
    lines = textwrap.wrap(", ".join(items), 104, initial_indent="  ", subsequent_indent="  ")
    return [f"{declaration}[] = {{", *lines, "};"]


def _entered(terms: Terms, key: Hashable) -> str:
    """Return the C expression for an extent, or for the size or the address of an operand's array."""
    match key:
        case Extent(index):
            return terms.extent(index)
        case Part(name, format) if format != terms.formats[name]:
            raise ScheduleError(f"it converts {name} to the format {str(format)!r}")
        case Part(name, _, "size", level):
            return terms.positions(name, level + 1)
        case Part(name, _, "values"):
            return f"(intptr_t)call->values[{terms.operands[name]}]"
        case Part(name, _, part, level):
            return f"(intptr_t)call->{part}[{terms.operands[name]}][{level}]"
    raise ScheduleError("it reads an array with gaps")
