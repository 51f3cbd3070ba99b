"""Einsum subscripts and formulas, read into expressions."""

from sparseauto.errors import OperandTypeError
from sparseauto.notation.formula import parse_formula
from sparseauto.notation.nodes import Expression
from sparseauto.notation.subscripts import parse_subscripts


def is_formula(text: str) -> bool:
    """Whether `text` is meant as a formula: subscripts hold neither `=` nor `(`."""
    return "=" in text or "(" in text


def parse(text: str, ndims: tuple[int, ...] | None = None) -> Expression:
    """Read a formula or einsum subscripts. Only subscripts use `ndims`, to expand an ellipsis."""
    if not isinstance(text, str):
        raise OperandTypeError(f"expected a formula or einsum subscripts as a str, not {type(text).__name__}")
    return parse_formula(text) if is_formula(text) else parse_subscripts(text, ndims)
