"""Einsum subscripts and formulas, read into expressions."""

from sparseauto.errors import OperandTypeError
from sparseauto.notation.nodes import Expression
from sparseauto.notation.programs import parse_program
from sparseauto.notation.subscripts import parse_subscripts
from sparseauto.notation.text import show


class Parsed(str):
    """The text of a program that the compiler wrote. It carries the program, so it is never read."""

    expression: Expression

    def __new__(cls, expression: Expression) -> "Parsed":
        # Caches take equal texts for equal programs, so the text spells out all that the formulas do not.
        pinned = [formula.result.name for formula in expression.formulas if formula.is_pinned]
        sparse = [formula.result.name for formula in expression.formulas if formula.result.is_sparse]
        notes = f"# operands {expression.operands}, pinned {pinned}, sparse {sparse}"
        self = super().__new__(cls, f"{show(expression)}\n{notes}")
        self.expression = expression
        return self

    def __reduce__(self) -> tuple[type["Parsed"], tuple[Expression]]:
        return Parsed, (self.expression,)


def is_formula(text: str) -> bool:
    """Return whether `text` is meant as a formula: subscripts hold neither `=` nor `(`."""
    return "=" in text or "(" in text


def parse(text: str, ndims: tuple[int, ...] | None = None) -> Expression:
    """Read a formula or einsum subscripts. Only subscripts use `ndims`, to expand an ellipsis."""
    if not isinstance(text, str):
        raise OperandTypeError(f"expected a formula or einsum subscripts as a str, not {type(text).__name__}")
    if isinstance(text, Parsed):
        return text.expression
    return parse_program(text) if is_formula(text) else parse_subscripts(text, ndims)
