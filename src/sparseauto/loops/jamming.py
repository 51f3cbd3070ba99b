"""What unrolling and vectorising share: running iterations side by side, through all inside a loop."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from sparseauto.ir.strips import Strip, cascade, strips
from sparseauto.ir.tree import Step
from sparseauto.loops.context import PassContext
from sparseauto.loops.expressions import (
    ONE,
    ZERO,
    Element,
    Expr,
    Number,
    Pointer,
    Type,
    Variable,
    is_applied,
    known,
    map_operands,
    plus,
    substituted,
    times,
)
from sparseauto.loops.instructions import (
    Allocate,
    Block,
    Carry,
    Compound,
    For,
    If,
    Instruction,
    Let,
    Prefetch,
    Reduce,
    Write,
    changed_by,
    changed_in,
    defined_by,
    everything_in,
    expressions_in,
    has_loops,
    map_blocks,
    map_deeply,
)


class Piece(NamedTuple):
    """One of the iterations, or vectors of iterations, that run side by side."""

    number: int
    offset: int  # from the first iteration
    lanes: int


def own_names(loop: For) -> set[str]:
    """Return the names that are defined inside `loop`."""
    return {each.name for instruction in everything_in(loop.body) for each in defined_by(instruction)}


def varying_names(loop: For) -> set[str]:
    """Return the counter, and the names inside `loop` whose values differ from iteration to iteration."""
    own, found = own_names(loop), {loop.counter.name}
    effects = []
    for instruction in everything_in(loop.body):
        if not isinstance(instruction, Reduce):
            sources = set[str]().union(*[expr.names for expr in expressions_in(instruction)])
            changed = (
                changed_in((instruction,)) if isinstance(instruction, Compound) else changed_by(instruction)
            )
            effects.append((sources, own.intersection(changed)))
    while (
        new := {name for sources, names in effects if not found.isdisjoint(sources) for name in names} - found
    ):
        found |= new
    return found


class Jam:
    """Rewrites a loop's body for one strip. Each piece gets its own copy of whatever varies."""

    def __init__(self, loop: For, strip: Strip, context: PassContext, varying: set[str]) -> None:
        self.loop, self.context, self.varying, self.own = loop, context, varying, own_names(loop)
        self.pieces = [Piece(number, sum(strip[:number]), lanes) for number, lanes in enumerate(strip)]
        self.span = sum(strip)
        self.keeps_hints = True

    @classmethod
    def loops(cls, loop: For, lanes: int, context: PassContext) -> Iterator[Instruction]:
        """Yield what replaces `loop`: a loop over its widest strips, then those over what is left."""
        assert loop.start
        size, counter, varying = loop.size or context.registers // 4, loop.counter, varying_names(loop)
        plain = replace(loop, step=Step.ONE, size=0, fibre=None)

        def body(strip: Strip, is_widest: bool) -> Block:
            jam = cls(loop, strip, context, varying)
            jam.keeps_hints = is_widest
            return jam.block(loop.body)

        if loop.start == ZERO and (extent := known(loop.stop)) is not None:
            runs = strips(extent, lanes, size)
            for first, last, strip in runs:
                inner, start = body(strip, first == 0), Number(first)
                if len(runs) == 1 and last == sum(strip):
                    yield from map_deeply(inner, lambda expr: substituted(expr, {counter.name: ZERO}))
                else:
                    yield replace(plain, start=start, stop=Number(last), body=inner, stride=sum(strip))
            return
        yield Let(counter, loop.start, is_mutable=True)
        if not isinstance(stop := loop.stop, Variable):
            yield Let(stop := context.fresh("end"), loop.stop)
        for number, strip in enumerate(cascade(lanes, size, innermost=not has_loops(loop.body))):
            if loop.most is None or sum(strip) <= loop.most:
                limit = plus(stop, 1 - sum(strip))
                yield replace(plain, start=None, stop=limit, body=body(strip, number == 0), stride=sum(strip))

    def varies(self, *exprs: Expr) -> bool:
        return not all(self.varying.isdisjoint(expr.names) for expr in exprs)

    def block(self, block: Block) -> Block:
        return tuple([new for instruction in block for new in self.instruction(instruction)])

    def instruction(self, instruction: Instruction) -> list[Instruction]:
        match instruction:
            case Reduce(variables, algebra, body):
                return [Reduce(self._copies(variables), algebra, self.block(body))]
            case Carry(variables):
                return [Carry(self._copies(variables))]
            case Allocate(array) if self.varies(array):
                return [Allocate(self.widened(array))]
            case Write(place, value, str(algebra)) if (
                not self.varies(place) and instruction.name not in self.own
            ):
                return self._combining(place, value, algebra)
            case Prefetch(element, size) if self.is_along_memory(element):
                return [Prefetch(element, size * self.span)]
            case If(is_hint=True) if not self.keeps_hints:
                return []
        if not self.varies(*expressions_in(instruction)):
            return [map_blocks(instruction, self.block)]
        return [new for piece in self.pieces for new in self.copy(instruction, piece)]

    def copy(self, instruction: Instruction, piece: Piece) -> Block:
        return map_deeply((instruction,), lambda expr: self.expression(expr, piece))

    def expression(self, expr: Expr, piece: Piece) -> Expr:
        """Return what `expr` is in one piece."""
        if self.varying.isdisjoint(expr.names):
            return expr
        if expr == self.loop.counter:
            return plus(expr, piece.offset)
        if isinstance(expr, Variable):
            return Variable(
                f"{expr.name}_{piece.number}", Type(expr.type.scalar, expr.type.lanes * piece.lanes)
            )
        if isinstance(expr, Element) and expr.array.name in self.varying:
            subscripts = tuple(self.expression(subscript, piece) for subscript in expr.subscripts)
            return self.own_element(self.widened(expr.array), subscripts, expr.type.lanes, piece)
        return map_operands(expr, lambda operand: self.expression(operand, piece))

    def widened(self, array: Pointer) -> Pointer:
        """Return an array of the loop's own with one more axis, for the pieces."""
        size = times(array.shape[0], array.strides[0])
        stride = size if (number := known(size)) is None else Number(self.context.padded(number))
        return Pointer(array.name, array.element, (Number(self.span), *array.shape), (stride, *array.strides))

    def own_element(self, array: Pointer, subscripts: tuple[Expr, ...], lanes: int, piece: Piece) -> Element:
        return Element(array, (Number(piece.offset), *subscripts), lanes)

    def terms(self, value: Expr) -> list[Expr]:
        """Return values that together combine to what all the pieces make of `value`."""
        return [self.expression(value, piece) for piece in self.pieces]

    def is_along_memory(self, element: Element) -> bool:
        """Return whether neighbouring iterations find `element` at neighbouring addresses."""
        counter = self.loop.counter
        moving = [
            pair
            for pair in zip(element.subscripts, element.array.strides, strict=True)
            if self.varies(pair[0])
        ]
        return len(moving) == 1 and moving[0][1] == ONE and self.follows(moving[0][0], counter)

    def follows(self, index: Expr, counter: Variable) -> bool:
        """Return whether `index` is `counter`, give or take something that does not vary."""
        if is_applied(index, "+", "-") and not self.varies(index.operands[1]):
            return self.follows(index.operands[0], counter)
        return index == counter

    def _copies(self, variables: tuple[Variable, ...]) -> tuple[Variable, ...]:
        copies = (self.expression(variable, piece) for piece in self.pieces for variable in variables)
        return tuple(dict.fromkeys(copy for copy in copies if isinstance(copy, Variable)))

    def _combining(self, place: Variable | Element, value: Expr, algebra: str) -> list[Instruction]:
        """Combine all pieces into one place. Unless that is a register, they meet in one first."""
        terms = self.terms(value)
        if isinstance(place, Variable) or self.span == 1:
            return [Write(place, term, algebra) for term in terms]
        part = self.context.fresh("part", place.type)
        return [
            Reduce((part,), algebra, tuple(Write(part, term, algebra) for term in terms)),
            Write(place, part, algebra),
        ]
