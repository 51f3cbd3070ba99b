"""A whole schedule as one C file."""

from __future__ import annotations

from dataclasses import replace
from importlib import resources

from sparseauto.ir.arithmetic import loads
from sparseauto.ir.strips import lanes_of
from sparseauto.ir.tracking import tracked
from sparseauto.ir.tree import Assign, Forall, Step, Stmt, last_leaf, map_leaves, nest, stages
from sparseauto.lowering.function import Unit
from sparseauto.lowering.functions import definitions
from sparseauto.lowering.kernel import Kernel, Specialisation
from sparseauto.lowering.numbers import Numbers
from sparseauto.lowering.stages import lower_stage
from sparseauto.notation.nodes import Access
from sparseauto.notation.operators import ALGEBRAS

_FILL_AND_MERGE = """\
void fill_{algebra}(real *values, int64_t bytes) {{
  {fill}
}}

void merge_{algebra}(real *total, const real *part, int64_t bytes) {{
  int64_t at = 0, count = bytes / sizeof(real);
  for (; at + {lanes} <= count; at += {lanes}) *(v{lanes} *)(total + at) = {vectors};
  for (; at < count; at++) total[at] = {scalars};
}}"""
_FILL = """\
int64_t at = 0, count = bytes / sizeof(real);
  for (; at + {lanes} <= count; at += {lanes}) *(v{lanes} *)(values + at) = {vector};
  for (; at < count; at++) values[at] = {scalar};"""


def lower_program(root: Stmt, spec: Specialisation) -> Kernel:
    numbers = Numbers(spec.dtype, lanes_of(spec.dtype, spec.vector_bytes))
    unit = Unit(spec, numbers)
    root, copies = _with_copies(tracked(root, spec.exact), spec)
    lowered, functions = [], []
    work = [(_copying(copy, source), source) for copy, source in copies.items()]
    for number, (stmt, source) in enumerate([*work, *((stmt, None) for stmt in stages(root))]):
        stage, text = lower_stage(unit, stmt, f"stage{number}")
        lowered.append(replace(stage, copies=source))
        functions.append(text)
    algebras = sorted({last_leaf(stmt).algebra for stmt in stages(root)} | ({"sum"} if copies else set()))
    functions.append("\n\n".join(_fill_and_merge(unit, algebra) for algebra in algebras))
    headers = [resources.files(__package__).joinpath(name).read_text() for name in sorted(unit.headers)]
    shared = [numbers.prelude(), definitions(unit.calls, spec.dtype), *headers]
    prelude = "\n\n".join(part.strip() for part in shared if part)
    return Kernel(prelude, tuple(functions), tuple(lowered), unit.searches)


def _fill_and_merge(unit: Unit, algebra: str) -> str:
    numbers, lanes = unit.numbers, unit.numbers.lanes
    fill = _FILL.format(
        lanes=lanes, vector=numbers.identity(algebra, lanes), scalar=numbers.identity(algebra)
    )
    vector = f"*(const v{lanes} *)"
    return _FILL_AND_MERGE.format(
        algebra=algebra,
        lanes=lanes,
        fill=fill if ALGEBRAS[algebra].identity else "__builtin_memset(values, 0, bytes);",
        vectors=unit.combine(algebra, f"{vector}(total + at)", f"{vector}(part + at)", lanes),
        scalars=unit.combine(algebra, "total[at]", "part[at]", 1),
    )


def _with_copies(root: Stmt, spec: Specialisation) -> tuple[Stmt, dict[Access, Access]]:
    """`root` reading copies of the dense operands that it wants packed or in another order."""
    loaded = {access.name for access in loads(root)}
    given = {name: format for name, format in spec.given if name in loaded}
    copies: dict[Access, Access] = {}

    def copied(access: Access) -> Access:
        if access.name not in given or (
            access.format == given[access.name] and access.name not in spec.packed
        ):
            return access
        copy = replace(access, name=f"{access.name} packed {access.format.order}")
        if not any(made.name == copy.name for made in copies):
            copies[copy] = replace(access, format=given[access.name])
        return copy

    return map_leaves(root, lambda leaf: leaf.reading(copied)), copies


def _copying(copy: Access, source: Access) -> Stmt:
    return nest(copy.stored[:-1], Forall(copy.stored[-1], Assign(copy, (source,)), Step.VECTOR, 4))
