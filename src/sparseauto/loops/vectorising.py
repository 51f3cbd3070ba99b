"""The pass that turns the iterations of a loop into the lanes of vectors."""

from __future__ import annotations

from dataclasses import replace

from sparseauto.loops.context import PassContext
from sparseauto.loops.expressions import (
    INDEX,
    ONE,
    REAL,
    ZERO,
    Apply,
    Element,
    Expr,
    Number,
    Pointer,
    Type,
    Variable,
    is_applied,
    lane,
    least,
    minus,
    pack,
    plus,
    real,
    substituted,
    times,
)
from sparseauto.loops.instructions import (
    Block,
    For,
    Instruction,
    Let,
    Prefetch,
    Write,
    everything_in,
    is_vector_loop,
    map_deeply,
    rewritten,
)
from sparseauto.loops.jamming import Jam, Piece, varying_names
from sparseauto.notation.operators import COMPARISONS


def vectorise(block: Block, context: PassContext) -> Block:
    """Run the iterations of each loop that is marked `VECTOR` in the lanes of vectors."""

    def rule(loop: Instruction) -> Block | None:
        if not is_vector_loop(loop):
            return None
        return tuple(_Vectorised.loops(_without_named_indices(loop), context.lanes, context))

    return rewritten(block, rule)


def _without_named_indices(loop: For) -> For:
    """Only reals have vectors, so an integer that varies is spelled out wherever it is used."""
    varying, spelled = varying_names(loop), dict[str, Expr]()
    for each in everything_in(loop.body):
        if isinstance(each, Let) and each.variable.type == INDEX and each.variable.name in varying:
            spelled[each.variable.name] = substituted(each.value, spelled)
    if not spelled:
        return loop
    body = rewritten(
        loop.body, lambda each: () if isinstance(each, Let) and each.variable.name in spelled else None
    )
    return replace(loop, body=map_deeply(body, lambda expr: substituted(expr, spelled)))


class _Vectorised(Jam):
    def copy(self, instruction: Instruction, piece: Piece) -> Block:
        match instruction:
            case Write(Element() as place, value, algebra) if piece.lanes > 1 and self._is_scattered(place):
                # A loop, because GCC can take many minutes over hundreds of such stores that are written out.
                vector, number = (
                    self.context.fresh("lanes", Type("real", piece.lanes)),
                    self.context.fresh("lane"),
                )
                store = Write(self._in_lane(place, piece, number), lane(vector, number), algebra)
                each = For(number, ZERO, Number(piece.lanes), (store,), most=piece.lanes, size=4)
                return Let(vector, self._vector(value, piece)), each
            case Let(variable, value) if piece.lanes > 1:
                renamed = self.expression(variable, piece)
                assert isinstance(renamed, Variable)
                return (replace(instruction, variable=renamed, value=self._vector(value, piece)),)
            case Prefetch(element):
                return (replace(instruction, element=self._in_lane(element, piece, ZERO)),)
        return super().copy(instruction, piece)

    def expression(self, expr: Expr, piece: Piece) -> Expr:
        if piece.lanes == 1 or expr.type != REAL or not self.varies(expr):
            return super().expression(expr, piece)
        if isinstance(expr, Apply) and expr.operator == "cast":
            return self._cast(expr.operands[0], piece)
        if is_applied(expr, "select") and self.varies(expr.operands[0]):
            condition, *sides = expr.operands
            return self.expression(real("where", real("cast", condition), *sides), piece)
        if isinstance(expr, Apply):
            return real(expr.operator, *[self.expression(operand, piece) for operand in expr.operands])
        if not isinstance(expr, Element) or expr.array.name in self.varying:
            return super().expression(expr, piece)
        if self._is_scattered(expr):
            return pack([self._in_lane(expr, piece, Number(number)) for number in range(piece.lanes)])
        return Element(expr.array, self._in_lane(expr, piece, ZERO).subscripts, piece.lanes)

    def widened(self, array: Pointer) -> Pointer:
        span = Number(self.span)
        strides = (*(times(stride, span) for stride in array.strides), ONE)
        return Pointer(array.name, array.element, (*array.shape, span), strides)

    def own_element(self, array: Pointer, subscripts: tuple[Expr, ...], lanes: int, piece: Piece) -> Element:
        return Element(array, (*subscripts, Number(piece.offset)), piece.lanes)

    def terms(self, value: Expr) -> list[Expr]:
        return [self._vector(value, piece) for piece in self.pieces]

    def _vector(self, value: Expr, piece: Piece) -> Expr:
        value = self.expression(value, piece)
        if isinstance(value, Number):
            return Number(value.value, Type("real", piece.lanes))
        is_narrow = value.type.lanes < piece.lanes
        return Apply("broadcast", (value,), Type("real", piece.lanes)) if is_narrow else value

    def _is_scattered(self, element: Element) -> bool:
        return (
            self.varies(element)
            and element.array.name not in self.varying
            and not self.is_along_memory(element)
        )

    def _in_lane(self, element: Element, piece: Piece, number: Expr) -> Element:
        return element.array[tuple(self._index(subscript, piece, number) for subscript in element.subscripts)]

    def _index(self, index: Expr, piece: Piece, number: Expr = ZERO) -> Expr:
        counter = self.loop.counter
        return substituted(index, {counter.name: plus(plus(counter, piece.offset), number)})

    def _cast(self, index: Expr, piece: Piece) -> Expr:
        """Return a vector of coordinates, or of comparisons between two, as reals."""
        counter = self.loop.counter
        steps = pack([Number(number + 1, REAL) for number in range(piece.lanes)])
        if self.follows(index, counter):
            return real("+", real("cast", plus(self._index(index, piece), -1)), steps)
        if isinstance(index, Apply) and index.operator in COMPARISONS:
            for moving, fixed in (index.operands, index.operands[::-1]):
                if self.follows(moving, counter) and not self.varies(fixed):
                    # Only the distance between them becomes a real, cut short so that it is exact.
                    distance = least(
                        plus(minus(fixed, self._index(moving, piece)), 1), Number(piece.lanes + 1)
                    )
                    sides = steps, real("cast", Apply("MAX", (distance, ZERO), INDEX))
                    return real(
                        COMPARISONS[index.operator], *(sides if moving is index.operands[0] else sides[::-1])
                    )
        return pack(
            [real("cast", self._index(index, piece, Number(number))) for number in range(piece.lanes)]
        )
