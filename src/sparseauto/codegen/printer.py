"""The one printer of the loop IR. What it prints after the last pass is C."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Iterator
from functools import reduce
from typing import Any

import numpy as np

from sparseauto.ir.tree import Step
from sparseauto.loops.context import CACHE_LINE, combined
from sparseauto.loops.expressions import (
    INDEX,
    ONE,
    Apply,
    Element,
    Expr,
    Number,
    Pointer,
    Type,
    Variable,
    known,
    plus,
    times,
)
from sparseauto.loops.instructions import (
    Allocate,
    Block,
    Carry,
    For,
    If,
    Instruction,
    Invoke,
    Jump,
    Let,
    Prefetch,
    Reduce,
    Repeat,
    Routine,
    Write,
    everything_in,
)
from sparseauto.loops.lookahead import MOST_BYTES
from sparseauto.notation.operators import FUNCTIONS

# How tightly C's operators bind. Those that readers and compilers like to see in brackets share a level.
_TERNARY, _LOGIC, _COMPARISON, _SUM, _PRODUCT, _UNARY, _ATOM = range(7)
_BINARY = {
    **dict.fromkeys(("&&", "||", "|", "&"), _LOGIC),
    **dict.fromkeys(("<", "<=", ">", ">=", "==", "!="), _COMPARISON),
    **dict.fromkeys(("+", "-"), _SUM),
    **dict.fromkeys(("*", "/", "%"), _PRODUCT),
}


def comment(text: str) -> str:
    """Return `text` as a C comment. Only harmless characters get through, whoever wrote them."""
    harmless = re.sub(r"[^\nA-Za-z0-9 _()\[\].,:;#'&*/+<=>!-]", "_", text)
    return "\n".join(f"// {line}".rstrip() for line in harmless.split("\n"))


def declaration(each: Variable | Pointer) -> str:
    """Return a name with its C type. A stage's target never overlaps what the stage reads."""
    if isinstance(each, Pointer):
        return (
            f"{'const ' * each.is_constant}{each.element} *{'restrict ' * (each.name == 'target')}{each.name}"
        )
    return f"{_type_name(each.type)} {each.name}"


class Printer:
    """Prints for one dtype, and notes in `calls` the element-wise functions that it met, with their lanes."""

    def __init__(self, dtype: np.dtype[Any]) -> None:
        self.dtype = dtype
        self.calls: set[tuple[str, int]] = set()

    def routine(self, routine: Routine, opening: Iterable[str] = ()) -> str:
        """Return a C function. The lines `opening` go before its body."""
        lines = [*opening, *self.lines(routine.body)]
        if Jump("fail") in (each for each in everything_in(routine.body) if isinstance(each, Jump)):
            lines.append("done:;")
        lines += self.lines(routine.cleanup)
        lines += [f"return {self.text(routine.result)};"] if routine.result else []
        kind = _type_name(routine.result.type) if routine.result else "void"
        parameters = ", ".join(map(declaration, routine.parameters))
        return "\n".join(_braced(f"{kind} {routine.name}({parameters})", lines))

    def lines(self, block: Block) -> list[str]:
        return [line for instruction in block for line in self._instruction(instruction)]

    def text(self, expr: Expr, least: int = _TERNARY) -> str:
        """Return `expr` in C, in brackets unless it binds at least as tightly as `least`."""
        text, binding = self._expression(expr)
        return text if binding >= least else f"({text})"

    def _instruction(self, instruction: Instruction) -> Iterable[str]:
        match instruction:
            case Let(variable, value, is_mutable):
                return [f"{'const ' * (not is_mutable)}{declaration(variable)} = {self.text(value)};"]
            case Write():
                return [self._write(instruction)]
            case For():
                return self._loop(instruction)
            case If(condition, body, otherwise, is_rare):
                test = f"RARELY({self.text(condition)})" if is_rare else self.text(condition)
                lines = _braced(f"if ({test})", self.lines(body))
                return lines[:-1] + _braced("} else", self.lines(otherwise)) if otherwise else lines
            case Repeat(body):
                return _braced("for (;;)", self.lines(body))
            case Jump(kind):
                return ["goto done;" if kind == "fail" else f"{kind};"]
            case Allocate(array):
                count = self.text(times(array.shape[0], array.strides[0]))
                alignment = f" __attribute__((aligned({CACHE_LINE})))" * (array.element != "int64_t")
                return [f"{array.element} {array.name}[{1 if count == '0' else count}]{alignment};"]
            case Invoke(result, helper, changes, arguments):
                addresses = ["&" * isinstance(each, Variable) + each.name for each in changes]
                call = f"{helper}({', '.join([*addresses, *map(self.text, arguments)])});"
                return [f"const {declaration(result)} = {call}" if result else call]
            case Prefetch(element, size):
                # The last byte too, as a row may straddle lines. The second-level cache keeps more in flight.
                size, row = min(size, MOST_BYTES), f"(const char *)&{self.text(element)}"
                offsets = [*range(0, size, CACHE_LINE)] + [size - 1] * (size > self.dtype.itemsize)
                return [f"__builtin_prefetch({row} + {offset}, 0, 2);" for offset in offsets]
            case Reduce(variables, algebra, body):
                return _braced(
                    f"reduce {algebra} ({', '.join(map(declaration, variables))})", self.lines(body)
                )
            case Carry(variables):
                return [f"carry {', '.join(each.name for each in variables)};"]

    def _write(self, write: Write) -> str:
        place, value = write.place, write.value
        if write.algebra == "sum" and self.dtype.kind in "fc":
            return f"{self.text(place)} += {self.text(value)};"
        if write.algebra:
            value = combined(write.algebra, place, value)
        return f"{self.text(place)} = {self._spread(value, place.type.lanes)};"

    def _loop(self, loop: For) -> Iterator[str]:
        counter, body = loop.counter.name, self.lines(loop.body)
        step = f"{loop.step.value} {loop.size or ''}".strip() * (loop.step in (Step.UNROLL, Step.VECTOR))
        if wishes := ", ".join(filter(None, [step, "prefetch" * loop.prefetch])):
            yield f"// {wishes}"
        elif loop.start and loop.runs_once:
            yield from _braced("", [f"const int64_t {counter} = {self.text(loop.start)};", *body])
            return
        elif loop.size:
            yield f'_Pragma("GCC unroll {loop.size}")'
        start = f"int64_t {counter} = {self.text(loop.start)}" if loop.start else ""
        stop = self.text(loop.stop, _SUM)
        if start and not isinstance(loop.stop, Number) and not stop.isidentifier():
            start, stop = f"{start}, {counter}_end = {stop}", f"{counter}_end"
        advance = f"{counter}++" if loop.stride == 1 else f"{counter} += {loop.stride}"
        yield from _braced(f"for ({start}; {counter} < {stop}; {advance})", body)

    def _expression(self, expr: Expr) -> tuple[str, int]:
        if isinstance(expr, Variable | Pointer):
            return expr.name, _ATOM
        if isinstance(expr, Element):
            text = f"{expr.array.name}[{self.text(_offset(expr))}]"
            return (text, _ATOM) if expr.type.lanes == 1 else (f"*(v{expr.type.lanes} *)&{text}", _UNARY)
        if isinstance(expr, Number):
            return self._number(expr)
        assert isinstance(expr, Apply)
        return self._binary(expr) if expr.operator in _BINARY else self._applied(expr)

    def _binary(self, expr: Apply) -> tuple[str, int]:
        operator, (a, b) = expr.operator, expr.operands
        if expr.type.scalar == "real" and self.dtype.kind == "b":
            operator = "|" if operator == "+" else "&"
        elif expr.type.scalar == "real" and self.dtype.kind == "c" and operator == "*":
            return f"times({self.text(a)}, {self.text(b)})", _ATOM
        elif operator == "+" and expr.type == INDEX and (number := known(b) or 0) < 0:
            operator, b = "-", Number(-number)
        level = _BINARY[operator]
        is_mixed = level <= _COMPARISON
        tight = _ATOM if operator in "|&" else level + 1
        left, right = self._operand(a, expr, tight if is_mixed else level), self._operand(b, expr, tight)
        return f"{left} {operator} {right}", level

    def _operand(self, operand: Expr, of: Apply, least: int) -> str:
        """C computes narrow integers as `int`, which is too short for an offset and too long for a lane."""
        if of.type == INDEX and of.operator == "*" and isinstance(operand, Element):
            return f"(int64_t){self.text(operand)}"
        if operand.type.lanes < of.type.lanes and self.dtype.kind != "f":
            return f"(real){self.text(operand, _UNARY)}"
        return self.text(operand, least)

    def _applied(self, expr: Apply) -> tuple[str, int]:
        operands, lanes = expr.operands, expr.type.lanes
        if expr.operator in FUNCTIONS:
            self.calls.add((expr.operator, lanes))
            return f"{expr.operator}_{lanes}({', '.join(self._spread(x, lanes) for x in operands)})", _ATOM
        match expr.operator, operands:
            case "select" | "load_if", (condition, yes, *no):
                # To GCC, a vector that is loaded and one that is computed differ in type until they are cast.
                cast, least = (f"(v{lanes})", _UNARY) if lanes > 1 else ("", _LOGIC)
                sides = [cast + self._spread(x, lanes, least) for x in (yes, *(no or [Number(0, expr.type)]))]
                return f"{self.text(condition, _COMPARISON)} ? {sides[0]} : {sides[1]}", _TERNARY
            case "cast", (index,):
                return f"(real){self.text(index, _UNARY)}", _UNARY
            case "!", (condition,):
                return f"!{self.text(condition, _UNARY)}", _UNARY
            case "address", (variable,):
                return f"&{self.text(variable)}", _UNARY
            case "broadcast", (scalar,):
                return self._spread(scalar, lanes, _ATOM), _ATOM
            case "lane", (vector, number):
                return f"{self.text(vector, _ATOM)}[{self.text(number)}]", _ATOM
        listed = ", ".join(map(self.text, operands))
        match expr.operator:
            case "pack":
                return f"(v{lanes}){{{listed}}}", _UNARY
            case "key":
                return f"(const int64_t[]){{{listed}}}", _UNARY
            case "shuffle":
                return f"SHUFFLE(v{lanes}, {listed})", _ATOM
        return f"{expr.operator}({listed})", _ATOM

    def _spread(self, expr: Expr, lanes: int, least: int = _TERNARY) -> str:
        """Return `expr` in each of `lanes` lanes. Subtracting zero, unlike adding it, changes no number."""
        if expr.type.lanes >= lanes:
            return self.text(expr, least)
        if isinstance(expr, Number):
            return self.text(Number(expr.value, Type("real", lanes)), least)
        text = f"(real){self.text(expr, _UNARY)} - (v{lanes}){{0}}"
        return text if least <= _SUM else f"({text})"

    def _number(self, number: Number) -> tuple[str, int]:
        value, lanes = number.value, number.type.lanes
        if number.type.scalar != "real":
            return "{0}" if number.type.scalar not in ("int", "int64_t") else str(value), _UNARY
        if repr(value) == "0":
            return "0" if lanes == 1 else f"(v{lanes}){{0}}", _UNARY
        if self.dtype.kind == "c":
            text = f"(real)__builtin_complex({_double(value.real)}, {_double(value.imag)})"
        elif self.dtype.kind == "f":
            text = f"(real){_double(value.real)}"
        else:
            text = f"(real){self._saturated(value.real) % 2**64}u"
        return (text, _UNARY) if lanes == 1 else (f"{text} - (v{lanes}){{0}}", _SUM)

    def _saturated(self, value: float) -> int:
        if abs(value) != math.inf:
            return int(value)
        if self.dtype.kind == "b":
            return int(value > 0)
        return np.iinfo(self.dtype).max if value > 0 else np.iinfo(self.dtype).min


def _offset(element: Element) -> Expr:
    pairs = zip(element.subscripts, element.array.strides, strict=True)
    return reduce(
        plus, (subscript if stride == ONE else times(subscript, stride) for subscript, stride in pairs)
    )


def _type_name(type: Type) -> str:
    return type.scalar if type.lanes == 1 else f"v{type.lanes}"


def _double(value: float) -> str:
    return repr(float(value)).replace("inf", "__builtin_inf()").replace("nan", '__builtin_nan("")')


def _braced(header: str, lines: Iterable[str]) -> list[str]:
    return [f"{header} {{".lstrip(), *["  " + line for line in lines], "}"]
