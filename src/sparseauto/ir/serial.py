"""Schedules as versioned JSON: plain data, of which nothing is trusted on loading."""

from __future__ import annotations

import cmath
import json
from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeVar

from sparseauto.errors import Error, FileError, NotationError, OperandTypeError
from sparseauto.formats import Format
from sparseauto.ir.legality import check
from sparseauto.ir.tree import Assign, Forall, Sequence, Step, Stmt, Where
from sparseauto.notation.formula import parse_formula
from sparseauto.notation.nodes import (
    Access,
    Addition,
    Call,
    Constant,
    Expression,
    Node,
    Product,
    Sum,
    accesses,
    children,
    map_children,
    subnodes,
)
from sparseauto.notation.operators import FUNCTIONS
from sparseauto.notation.sums import explicit_sums
from sparseauto.notation.text import show

KIND = "sparseauto schedule"
VERSION = 1
MAX_DEPTH = 256
MAX_NODES = 20_000
_LOOP_OPTIONS = {"size": int, "parallel": bool, "prefetch": bool, "lead": str}

T = TypeVar("T")


def to_data(expression: Expression, root: Stmt) -> dict[str, Any]:
    formats = {a.name: format_data(a.format) for a in (expression.result, *accesses(expression.value))}
    return {
        "kind": KIND,
        "version": VERSION,
        "formula": _formula(expression),
        "formats": formats,
        "tree": tree_data(root),
    }


def _formula(expression: Expression) -> str:
    """Written out, sums nest deeper than the user's text did. If that is too deep, they are left implied."""
    with suppress(NotationError):
        parse_formula(text := show(expression))
        return text
    kept, value = expression.result.indices, expression.value
    implied: list[Node] = []
    for node in subnodes(value):
        if isinstance(node, Sum) and explicit_sums(_without(value, [*implied, node]), kept) == value:
            implied.append(node)
    return show(replace(expression, value=_without(value, implied)))


def _without(node: Node, sums: list[Node]) -> Node:
    if isinstance(node, Sum) and any(node is each for each in sums):
        is_lone = isinstance(node.body, Product) and len(node.body.factors) == 1
        return _without(children(node.body)[0] if is_lone else node.body, sums)
    return map_children(node, lambda child: _without(child, sums))


def format_data(layout: Format) -> dict[str, Any]:
    return {"levels": layout.levels, "order": list(layout.order)}


def tree_data(item: Stmt | Node) -> Any:
    match item:
        case Assign(target, factors):
            return {"assign": tree_data(target), "factors": list(map(tree_data, factors))}
        case Forall(index, body, step):
            options = {name: value for name in _LOOP_OPTIONS if (value := getattr(item, name))}
            return {"forall": index, "step": step.value, **options, "body": tree_data(body)}
        case Where(consumer, producer):
            return {"producer": tree_data(producer), "consumer": tree_data(consumer)}
        case Sequence(parts):
            return {"sequence": list(map(tree_data, parts))}
        case Access(name, indices, layout, shares):
            pattern = {"shares": tree_data(shares)} if shares else {}
            return {"tensor": name, "indices": list(indices), **format_data(layout), **pattern}
        case Constant(value):
            return {"real": value.real, "imag": value.imag} if isinstance(value, complex) else value
        case Call(function, (argument,)):
            return {"call": function, "argument": tree_data(argument)}
        case _:
            return {"add" if isinstance(item, Addition) else "multiply": list(map(tree_data, children(item)))}


def parse_json(text: str | bytes) -> Any:
    if not isinstance(text, str | bytes):
        raise OperandTypeError(f"expected JSON text, not {type(text).__name__}")
    try:
        return json.loads(text.removeprefix("\ufeff") if isinstance(text, str) else text)
    except (ValueError, RecursionError) as error:
        raise FileError(f"this is not valid JSON: {error}") from None


def from_data(data: object) -> tuple[Expression, Stmt]:
    """The expression and the legal tree that `to_data` described."""
    if not isinstance(data, dict) or data.get("kind") != KIND:
        raise FileError(f'this is not a saved schedule, which has "kind": "{KIND}"')
    if (version := field(data, "version", int)) != VERSION:
        raise FileError(f"the schedule has version {version}, but this sparseauto reads version {VERSION}")
    try:
        expression = _expression(field(data, "formula", str), field(data, "formats", dict))
        root = read_tree(expression, field(data, "tree", dict))
    except Error as error:
        raise FileError(f"the saved schedule is damaged: {error}") from None
    return expression, root


def read_tree(expression: Expression, data: object) -> Stmt:
    root = _TreeReader().statement(data, 0)
    check(expression, root)
    return root


def field(data: object, name: str, kind: type[T]) -> T:
    """`data[name]`, which must be there and be exactly a `kind`."""
    value = data.get(name) if isinstance(data, dict) else None
    if type(value) is not kind:
        raise FileError(f'"{name}" is missing, or is not of type {kind.__name__}')
    return value


def items(data: object, name: str, kind: type[T]) -> tuple[T, ...]:
    return tuple(field({name: item}, name, kind) for item in field(data, name, list))


def read_format(data: object) -> Format:
    return Format(field(data, "levels", str), items(data, "order", int))


def _format(data: object, ndim: int) -> Format:
    return Format.parse(read_format(data), ndim)


def _expression(formula: str, saved: dict[str, Any]) -> Expression:
    expression = parse_formula(formula)
    tensors = (expression.result, *accesses(expression.value))
    formats = {a.name: _format(field(saved, a.name, dict), len(a.indices)) for a in tensors}
    result = replace(expression.result, format=formats[expression.result.name])
    return replace(expression.with_formats(formats), result=result)


class _TreeReader:
    def __init__(self) -> None:
        self.nodes = 0

    def enter(self, data: object, depth: int) -> set[str]:
        """The fields of `data`."""
        self.nodes += 1
        if depth > MAX_DEPTH or self.nodes > MAX_NODES:
            raise FileError(f"the tree passes the limit of {MAX_DEPTH} levels or of {MAX_NODES:,} nodes")
        return set(data) if isinstance(data, dict) else set()

    def statement(self, data: Any, depth: int) -> Stmt:
        fields = self.enter(data, depth)
        depth += 1
        if fields == {"assign", "factors"}:
            return Assign(self.access(data["assign"], depth), self.values(data, "factors", depth))
        if fields - set(_LOOP_OPTIONS) == {"forall", "step", "body"}:
            if (step := field(data, "step", str)) not in [known.value for known in Step]:
                raise FileError(f"{step!r} is no way for a loop to step")
            options: dict[str, Any] = {
                n: field(data, n, kind) for n, kind in _LOOP_OPTIONS.items() if n in data
            }
            return Forall(
                field(data, "forall", str), self.statement(data["body"], depth), Step(step), **options
            )
        if fields == {"producer", "consumer"}:
            return Where(self.statement(data["consumer"], depth), self.statement(data["producer"], depth))
        if fields == {"sequence"} and field(data, "sequence", list):
            return Sequence(tuple(self.statement(part, depth) for part in data["sequence"]))
        raise FileError(f"no statement has the fields {sorted(map(str, fields))}")

    def access(self, data: Any, depth: int) -> Access:
        if self.enter(data, depth) - {"shares"} != {"tensor", "indices", "levels", "order"}:
            raise FileError('a tensor must have the fields "tensor", "indices", "levels" and "order"')
        indices = items(data, "indices", str)
        shares = self.access(data["shares"], depth + 1) if "shares" in data else None
        return Access(field(data, "tensor", str), indices, _format(data, len(indices)), shares)

    def values(self, data: Any, name: str, depth: int) -> tuple[Node, ...]:
        if not field(data, name, list):
            raise FileError(f'"{name}" is empty')
        return tuple(self.value(part, depth + 1) for part in data[name])

    def value(self, data: Any, depth: int) -> Node:
        fields = self.enter(data, depth)
        if fields == {"real", "imag"}:
            data = complex(field(data, "real", float), field(data, "imag", float))
        if type(data) is int or (type(data) in (float, complex) and cmath.isfinite(data)):
            return Constant(data)
        if fields == {"call", "argument"} and field(data, "call", str) in FUNCTIONS:
            return Call(data["call"], (self.value(data["argument"], depth + 1),))
        if fields == {"add"}:
            return Addition(self.values(data, "add", depth))
        if fields == {"multiply"}:
            return Product(self.values(data, "multiply", depth))
        return self.access(data, depth)
