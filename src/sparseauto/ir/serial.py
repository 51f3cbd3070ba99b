"""Schedules as versioned JSON: plain data, of which nothing is trusted on loading."""

from __future__ import annotations

import cmath
import hashlib
import json
import math
from collections.abc import Container
from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeVar

from sparseauto.errors import Error, FileError, NotationError, OperandTypeError
from sparseauto.formats import Format
from sparseauto.ir.legality import check, checked_statements
from sparseauto.ir.tree import Assign, Forall, Sequence, Step, Stmt, Where, in_turn, statements_of
from sparseauto.notation.nodes import (
    Access,
    Addition,
    Call,
    Constant,
    Expression,
    Node,
    Product,
    Reduction,
    Sum,
    accesses,
    children,
    map_children,
    subnodes,
)
from sparseauto.notation.operators import ALGEBRAS, FUNCTIONS, REDUCTIONS, RESERVED
from sparseauto.notation.programs import parse_program
from sparseauto.notation.sums import explicit_sums
from sparseauto.notation.text import show

KIND = "sparseauto schedule"
# Version 2 adds programs, reductions and their functions. What version 1 can hold is still written as that.
VERSION = 2
MAX_DEPTH = 256
MAX_NODES = 200_000
_LOOP_OPTIONS = {"size": int, "parallel": bool, "prefetch": bool, "lead": str, "joins": bool}

T = TypeVar("T")


def to_data(expression: Expression, root: Stmt, is_rewritten: bool = False) -> dict[str, Any]:
    if is_rewritten:
        body = {"formula": show(expression), "program": _program_data(expression), "tree": tree_data(root)}
        return {"kind": KIND, "version": VERSION, **body, "checksum": _checksum(body)}
    is_first_version = all(
        node.function in RESERVED for node in subnodes(expression.value) if isinstance(node, Call)
    )
    formats = {a.name: format_data(a.format) for a in (expression.result, *accesses(expression.value))}
    return {
        "kind": KIND,
        "version": 1 if is_first_version else VERSION,
        "formula": _formula(expression),
        "formats": formats,
        "tree": tree_data(root),
    }


def _checksum(body: dict[str, Any]) -> str:
    """Return what ties rewritten statements to their program. Loading cannot prove that the two agree."""
    text = json.dumps([body.get(name) for name in ("formula", "program", "tree")], sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()


def _program_data(program: Expression) -> dict[str, Any]:
    formulas = [
        {
            "result": tree_data(f.result),
            "value": tree_data(f.value),
            "algebra": f.algebra,
            "pinned": f.is_pinned,
        }
        for f in program.formulas
    ]
    return {"formulas": formulas, "returns": list(program.returns), "parameters": list(program.parameters)}


def _formula(expression: Expression) -> str:
    """Written out, sums nest deeper than the user's text did. If that is too deep, they are left implied."""
    with suppress(NotationError):
        parse_program(text := show(expression))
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
        case Assign(target, factors, algebra):
            other = {} if algebra == "sum" else {"algebra": algebra}
            return {"assign": tree_data(target), "factors": list(map(tree_data, factors)), **other}
        case Where(named=True):
            return {"statements": list(map(tree_data, statements_of(item)))}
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
        case Constant(value) if not cmath.isfinite(value):
            return {"infinity": 1 if value.real > 0 else -1}
        case Constant(value):
            return {"real": value.real, "imag": value.imag} if isinstance(value, complex) else value
        case Call(function, (argument,)):
            return {"call": function, "argument": tree_data(argument)}
        case Call(function, arguments):
            return {"call": function, "arguments": list(map(tree_data, arguments))}
        case Addition(terms):
            return {"add": list(map(tree_data, terms))}
        case Product(factors):
            return {"multiply": list(map(tree_data, factors))}
        case Sum(indices, body):
            return {"sum": list(indices), "body": tree_data(body)}
        case Reduction(operator, indices, body, pattern, empty):
            rest = {
                "pattern": list(map(tree_data, pattern)),
                "empty": None if empty is None else tree_data(Constant(empty)),
            }
            return {"reduce": operator, "indices": list(indices), "body": tree_data(body), **rest}


def parse_json(text: str | bytes) -> Any:
    if not isinstance(text, str | bytes):
        raise OperandTypeError(f"expected JSON text, not {type(text).__name__}")
    try:
        return json.loads(text.removeprefix("\ufeff") if isinstance(text, str) else text)
    except (ValueError, RecursionError) as error:
        raise FileError(f"this is not valid JSON: {error}") from None


def from_data(data: object) -> tuple[Expression, Stmt, bool]:
    """Return the arguments of `to_data`, with the tree checked to be legal."""
    if not isinstance(data, dict) or data.get("kind") != KIND:
        raise FileError(f'this is not a saved schedule, which has "kind": "{KIND}"')
    if (version := field(data, "version", int)) not in range(1, VERSION + 1):
        raise FileError(
            f"the schedule has version {version}, but this sparseauto reads versions 1 to {VERSION}"
        )
    try:
        if version > 1 and "program" in data:
            return *_read_rewritten(data), True
        expression = _expression(field(data, "formula", str), field(data, "formats", dict))
        root = read_tree(expression, field(data, "tree", dict))
    except Error as error:
        raise FileError(f"the saved schedule is damaged: {error}") from None
    return expression, root, False


def _read_rewritten(data: dict[str, Any]) -> tuple[Expression, Stmt]:
    reader, saved = _TreeReader(), field(data, "program", dict)
    formulas = list(map(reader.formula, field(saved, "formulas", list)))
    root = reader.statement(field(data, "tree", dict), 0)
    returns = items(saved, "returns", str)
    is_whole = formulas and {formula.result.name for formula in formulas}.issuperset(returns)
    if not is_whole or field(data, "checksum", str) != _checksum(data):
        raise FileError("its statements no longer match their checksum; plan it again")
    program = replace(Expression.program(formulas, returns), parameters=items(saved, "parameters", str))
    checked_statements(program, root)
    return program, root


def read_tree(expression: Expression, data: object) -> Stmt:
    root = _TreeReader().statement(data, 0)
    check(expression, root)
    return root


def field(data: object, name: str, kind: type[T]) -> T:
    """Return `data[name]`, which must be there and be exactly a `kind`."""
    value = data.get(name) if isinstance(data, dict) else None
    if type(value) is not kind:
        raise FileError(f'"{name}" is missing, or is not of type {kind.__name__}')
    return value


def _among(data: object, name: str, known: Container[str]) -> str:
    if (value := field(data, name, str)) not in known:
        raise FileError(f'"{name}" cannot be {value!r}')
    return value


def items(data: object, name: str, kind: type[T]) -> tuple[T, ...]:
    return tuple(field({name: item}, name, kind) for item in field(data, name, list))


def read_format(data: object) -> Format:
    return Format(field(data, "levels", str), items(data, "order", int))


def _format(data: object, ndim: int) -> Format:
    return Format.parse(read_format(data), ndim)


def _expression(formula: str, saved: dict[str, Any]) -> Expression:
    expression = parse_program(formula)
    tensors = (expression.result, *accesses(expression.value))
    formats = {a.name: _format(field(saved, a.name, dict), len(a.indices)) for a in tensors}
    result = replace(expression.result, format=formats[expression.result.name])
    return replace(expression.with_formats(formats), result=result)


class _TreeReader:
    def __init__(self) -> None:
        self.nodes = 0

    def enter(self, data: object, depth: int) -> set[str]:
        """Return the fields of `data`."""
        self.nodes += 1
        if depth > MAX_DEPTH or self.nodes > MAX_NODES:
            raise FileError(f"the tree passes the limit of {MAX_DEPTH} levels or of {MAX_NODES:,} nodes")
        return set(data) if isinstance(data, dict) else set()

    def formula(self, data: Any) -> Expression:
        result, value = self.access(field(data, "result", dict), 0), self.value(data.get("value"), 0)
        return Expression(
            result, value, algebra=_among(data, "algebra", ALGEBRAS), is_pinned=field(data, "pinned", bool)
        )

    def statement(self, data: Any, depth: int) -> Stmt:
        fields = self.enter(data, depth)
        depth += 1
        if fields - {"algebra"} == {"assign", "factors"}:
            algebra = _among(data, "algebra", ALGEBRAS) if "algebra" in data else "sum"
            return Assign(self.access(data["assign"], depth), self.values(data, "factors", depth), algebra)
        if fields == {"statements"} and field(data, "statements", list):
            return in_turn([self.statement(part, depth) for part in data["statements"]])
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
        if fields == {"infinity"}:
            return Constant(math.copysign(math.inf, field(data, "infinity", int) > 0 or -1))
        if fields in ({"call", "argument"}, {"call", "arguments"}):
            function, listed = _among(data, "call", FUNCTIONS), {"arguments": [data.get("argument")], **data}
            if len(arguments := self.values(listed, "arguments", depth)) != FUNCTIONS[function].arity:
                raise FileError(f"{function} does not take {len(arguments)} arguments")
            return Call(function, arguments)
        if fields == {"sum", "body"}:
            return Sum(items(data, "sum", str), self.value(data["body"], depth + 1))
        if fields == {"reduce", "indices", "body", "pattern", "empty"}:
            pattern = tuple(self.access(part, depth + 1) for part in field(data, "pattern", list))
            empty = (
                None
                if data["empty"] is None
                else getattr(self.value(data["empty"], depth + 1), "value", None)
            )
            body = self.value(data["body"], depth + 1)
            return Reduction(
                _among(data, "reduce", REDUCTIONS), items(data, "indices", str), body, pattern, empty
            )
        if fields == {"add"}:
            return Addition(self.values(data, "add", depth))
        if fields == {"multiply"}:
            return Product(self.values(data, "multiply", depth))
        return self.access(data, depth)
