"""`schedule`: the plain loop nests from which a schedule is written by hand."""

from __future__ import annotations

from collections.abc import Iterable

from sparseauto.errors import OperandError, ScheduleError
from sparseauto.ir import restructuring
from sparseauto.ir.arguments import loop_order
from sparseauto.ir.legality import checked_statements
from sparseauto.ir.schedule import Schedule
from sparseauto.ir.start import Formats, formatted, starting_nest
from sparseauto.ir.statements import Statement, is_single_formula, plain_nest, temporary_names
from sparseauto.ir.tree import in_turn
from sparseauto.notation.extents import long_indices, origins, widths_of
from sparseauto.notation.nodes import Expression, Reduction, subnodes
from sparseauto.notation.text import show
from sparseauto.rewriting.expansion import expand
from sparseauto.rewriting.kinds import sparse_results
from sparseauto.rewriting.sizes import Sizes
from sparseauto.rewriting.splitting import Wanted, split

# Without operands, a program is split into statements as for a graph and features of these sizes.
_LONG, _WIDTH, _FIBRE = 100_000, 32, 10


def schedule(expr: str, formats: Formats | None = None, order: Iterable[str] | None = None) -> Schedule:
    """Return one perfect loop nest for the formula or subscripts `expr`, to be changed by directives.

    Operands that `formats` does not name are dense. `order` lists the loops, outermost first;
    by default they follow the sparse operands' levels. A program, or a formula with a reduction other than
    a sum, gives one nest for each of its statements, and takes no `order`.
    """
    expression = formatted(expr, formats)
    if is_single_formula(expression):
        loops = None if order is None else loop_order(order, restructuring.index_order(expression))
        return Schedule(expression, starting_nest(expression, loops))
    if order is not None:
        raise ScheduleError("this text has several statements, so order= is unclear; use reorder with a path")
    return unfused_program(expression, sparse_results(expression))


def unfused_program(program: Expression, sparse: set[str]) -> Schedule:
    """Return plain loop nests for the statements of `program`. `sparse` names its sparse results."""
    for node in (node for formula in program.formulas for node in subnodes(formula.value)):
        for access in node.pattern if isinstance(node, Reduction) else ():
            if not access.is_sparse and access.name not in sparse_results(program):
                raise OperandError(
                    f"the pattern {show(access)} is dense; give it a sparse format in formats="
                )
    definitions, atoms = expand(program, _usual_sizes(program), sparse)
    formulas = split(definitions, [Wanted(a, a.name in sparse, atoms[a.name]) for a in program.results])
    names = temporary_names(program)
    root = in_turn([plain_nest(Statement.of(formula), names) for formula in formulas])
    checked_statements(program, root)
    return Schedule(program, root, is_rewritten=True)


def _usual_sizes(program: Expression) -> Sizes:
    sparse, long = [a for a in program.inputs if a.is_sparse], long_indices(program, origins(program))
    extents = {index: _LONG if index in long else _WIDTH for index in origins(program)}
    patterns = {access.name: lambda modes: float(_LONG * _FIBRE ** (len(modes) - 1)) for access in sparse}
    return Sizes(extents, widths_of(program, extents), patterns)
