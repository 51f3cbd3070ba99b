"""The expression and the loop nest that scheduling starts from."""

from __future__ import annotations

from collections.abc import Mapping

from sparseauto.errors import OperandError, OperandTypeError, ScheduleError
from sparseauto.formats import Format
from sparseauto.ir.legality import check
from sparseauto.ir.sections import Section
from sparseauto.ir.statements import is_single_formula, unfused
from sparseauto.ir.tree import Stmt, stages
from sparseauto.notation import parse
from sparseauto.notation.nodes import Expression

Formats = Mapping[str, str | Format]


def parse_format(name: str, spec: str | Format, ndim: int) -> Format:
    try:
        return Format.parse(spec, ndim)
    except (OperandError, OperandTypeError) as error:
        raise type(error)(f"the format of {name}: {error}") from None


def checked_formats(formats: Formats) -> Formats:
    if not isinstance(formats, Mapping):
        raise OperandTypeError(f"formats must map names to formats, as in {{'B': 'csr'}}, not be {formats!r}")
    return formats


def formatted(text: str, formats: Formats | None) -> Expression:
    """Return the formula or subscripts `text`, with its operands in `formats` and dense otherwise."""
    expression = parse(text)
    ndims = {access.name: len(access.indices) for access in expression.inputs}
    bound = {}
    for name, spec in checked_formats({} if formats is None else formats).items():
        if any(name == formula.result.name for formula in expression.formulas):
            raise OperandError(
                f"the format of the result {name} follows from the operands; plan takes format="
            )
        if name not in ndims:
            raise OperandError(f"formats names {name!r}, but the operands are {', '.join(ndims) or 'none'}")
        given = parse_format(name, spec, ndims[name])
        bound[name] = Format(given.levels.replace("c", "s"), given.order)  # coordinate lists are compressed
    return expression.with_formats(bound)


def single_formula(text: str, formats: Formats | None) -> Expression:
    """Return what `formatted` does, unless that has no space of schedules with symbolic costs."""
    if not is_single_formula(expression := formatted(text, formats)):
        raise ScheduleError(
            "a program, or a reduction other than a sum, has no symbolic cost, since its statements "
            "depend on sizes; search each formula of sums by itself, or use sparseauto.plan with operands"
        )
    return expression


def starting_nest(expression: Expression, order: tuple[str, ...] | None = None) -> Stmt:
    """Return the unfused schedule, with the result's loops in `order`."""
    root = unfused(expression)
    if order is not None:
        loops = Section.of(stages(root)[-1]).order
        if sorted(order) != sorted(loops):
            raise ScheduleError(
                f"order must name each of the loops {', '.join(loops) or '(none)'} once, "
                f"but it names {', '.join(order) or 'none'}"
            )
        root = unfused(expression, order)
    check(expression, root)
    return root
