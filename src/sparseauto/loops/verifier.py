"""The rules that the loop IR obeys before and after every pass."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

from sparseauto.loops.expressions import FLAG, INDEX, Apply, Element, Expr, Pointer, Type, Variable
from sparseauto.loops.instructions import (
    Block,
    Carry,
    For,
    If,
    Instruction,
    Jump,
    Let,
    Reduce,
    Repeat,
    Write,
    defined_by,
    expressions_in,
)
from sparseauto.notation.operators import FUNCTIONS


class InvalidLoopsError(AssertionError):
    """A fault in the compiler, never in what it was given."""


class _Symbol(NamedTuple):
    type: Type
    is_mutable: bool
    reducing: str | None = None  # the algebra, inside the variable's own `Reduce`


def verify(block: Block, given: Iterable[Variable | Pointer]) -> None:
    """Raise an error unless `block` is well typed, and uses only `given` and names that it has defined."""
    _verify(block, {each.name: _Symbol(each.type, isinstance(each, Pointer)) for each in given}, False)


def _verify(block: Block, outer: dict[str, _Symbol], in_loop: bool) -> None:
    scope = dict(outer)
    for instruction in block:
        defined = defined_by(instruction)
        for expr in expressions_in(instruction):
            if not any(expr is own for own in defined) and not _is_combined_into(instruction, expr, scope):
                _verify_expression(expr, scope)
        _verify_types(instruction, scope, in_loop)
        is_mutable = not isinstance(instruction, Let) or instruction.is_mutable
        for each in defined:
            _require(each.name not in scope, f"{each.name} is defined twice")
        new = {each.name: _Symbol(each.type, is_mutable) for each in defined}
        match instruction:
            case For(body=body) | Repeat(body):
                _verify(body, scope | new, True)
                continue
            case If(_, body, otherwise):
                _verify(body, scope, in_loop)
                _verify(otherwise, scope, in_loop)
            case Reduce(_, algebra, body):
                _verify(body, scope | {n: k._replace(reducing=algebra) for n, k in new.items()}, in_loop)
        scope |= new


def _is_combined_into(instruction: Instruction, expr: Expr, scope: dict[str, _Symbol]) -> bool:
    """Return whether `expr` is the variable of an open `Reduce`, which `instruction` adds to or carries."""
    reducing = isinstance(expr, Variable) and expr.name in scope and scope[expr.name].reducing
    if isinstance(instruction, Carry):
        _require(reducing == "sum", "only a sum can be carried, inside its Reduce")
        return True
    is_place = (
        isinstance(instruction, Write) and expr is instruction.place and instruction.algebra == reducing
    )
    return bool(reducing) and is_place


def _verify_types(instruction: Instruction, scope: dict[str, _Symbol], in_loop: bool) -> None:
    match instruction:
        case Let(variable, value):
            _require(variable.type == value.type, f"{variable.name} gets a value of type {value.type}")
        case Write(place, value):
            name = instruction.name.partition(".")[0]
            is_constant = (
                place.array.is_constant if isinstance(place, Element) else not scope[name].is_mutable
            )
            _require(not is_constant, f"{name} is constant")
            fits = value.type.lanes in (1, place.type.lanes) or (
                scope[name].reducing and place.type.lanes == 1
            )
            _require(fits and value.type.scalar == place.type.scalar, f"{name} is written a {value.type}")
        case For(counter, start, stop):
            _require(
                all(e.type == INDEX for e in (counter, start or counter, stop)), "bounds must be integers"
            )
        case If(condition):
            _require(condition.type == FLAG, "a condition must be a flag")
        case Jump(kind):
            _require(in_loop or kind == "fail", f"{kind} is outside all loops")


def _verify_expression(expr: Expr, scope: dict[str, _Symbol]) -> None:
    if isinstance(expr, Variable | Pointer):
        for name in expr.names:
            _require(name in scope, f"{name} is not defined")
            _require(not scope[name].reducing, f"{name} is used inside its own Reduce")
        _require("." in expr.name or scope[expr.name].type == expr.type, f"{expr.name} changes its type")
    elif isinstance(expr, Element):
        fits = [subscript.type for subscript in expr.subscripts] == [INDEX] * len(expr.array.shape)
        _require(fits, f"{expr.array.name} needs {len(expr.array.shape)} integer subscripts")
    elif isinstance(expr, Apply) and (expr.operator in FUNCTIONS or expr.operator in ("+", "*", "/")):
        types = {operand.type for operand in expr.operands}
        fits = expr.type in types and types <= {expr.type, Type(expr.type.scalar)}
        _require(fits, f"{expr.operator} of {sorted(types)} is no {expr.type}")
    for operand in expr.operands:
        _verify_expression(operand, scope)


def _require(condition: object, fault: str) -> None:
    if not condition:
        raise InvalidLoopsError(fault)
