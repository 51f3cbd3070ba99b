"""The pass that unrolls loops, and jams the copies of their inner loops together."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from itertools import chain
from types import MappingProxyType

from sparseauto.ir.tree import Step
from sparseauto.loops.context import PassContext
from sparseauto.loops.expressions import (
    REAL,
    Apply,
    Element,
    Expr,
    Type,
    Variable,
    lane,
    pack,
    real,
)
from sparseauto.loops.instructions import Block, For, Instruction, Let, Write, changed_by, rewritten
from sparseauto.loops.jamming import Jam, Piece
from sparseauto.notation.operators import FUNCTIONS


def unroll(block: Block, context: PassContext) -> Block:
    """Run the iterations of each loop that is marked `UNROLL` side by side."""

    def rule(loop: Instruction) -> Block | None:
        if not isinstance(loop, For) or loop.step is not Step.UNROLL:
            return None
        return tuple(_Unrolled.loops(loop, 1, context))

    return rewritten(block, rule)


class _Unrolled(Jam):
    """Scalar functions, quotients and leading products of the pieces are computed as one vector."""

    _packed: Mapping[Expr, Variable] = MappingProxyType({})

    def block(self, block: Block) -> Block:
        return tuple([new for run in _independent_runs(block) for new in self._run(run)])

    def _run(self, run: list[Instruction]) -> list[Instruction]:
        values = [(each.value, isinstance(each, Let)) for each in run if isinstance(each, Let | Write)]
        fits = 1 < self.span <= self.context.lanes and self.span.bit_count() == 1
        found = dict.fromkeys(expr for pair in values if fits for expr in self._worth_packing(*pair))
        packed = {expr: self.context.fresh("across", Type("real", self.span)) for expr in found}
        lets = [Let(variable, self._across(expr)) for expr, variable in packed.items()]
        self._packed = packed
        copies = [self.instruction(each) for each in run]
        self._packed = {}
        # One piece after another, so that the vectors that they share stay in registers, not all the scalars.
        is_regular = all(len(own) == self.span and isinstance(own[0], Write) for own in copies)
        return [*lets, *chain.from_iterable(zip(*copies, strict=True) if is_regular else copies)]

    def expression(self, expr: Expr, piece: Piece) -> Expr:
        if self._packed and expr in self._packed:
            return lane(self._packed[expr], piece.number)
        return super().expression(expr, piece)

    def _worth_packing(self, expr: Expr, is_leading: bool) -> list[Expr]:
        if not isinstance(expr, Apply) or not self.varies(expr):
            return []
        if expr.type == REAL and _is_lane_wise(expr) and (is_leading or expr.operator not in ("+", "*")):
            return [expr]
        if expr.operator == "load_if":
            return []
        return [found for part in expr.operands for found in self._worth_packing(part, expr.type.lanes > 1)]

    def _across(self, expr: Expr) -> Expr:
        if not self.varies(expr):
            return expr
        if isinstance(expr, Apply) and _is_lane_wise(expr):
            return real(expr.operator, *map(self._across, expr.operands))
        if isinstance(expr, Element) and expr.array.name not in self.own and self.is_along_memory(expr):
            return Element(expr.array, expr.subscripts, self.span)
        return pack([self.expression(expr, piece) for piece in self.pieces])


def _is_lane_wise(expr: Apply) -> bool:
    return expr.operator in FUNCTIONS or expr.operator in ("+", "*", "/")


def _independent_runs(block: Block) -> Iterator[list[Instruction]]:
    """Cut `block` into runs of writes that read nothing of each other, and single other instructions."""
    run, written = list[Instruction](), set[str]()
    for each in block:
        if run and not (written and isinstance(each, Write) and written.isdisjoint(each.value.names)):
            yield run
            run, written = [], set()
        run.append(each)
        written.update(changed_by(each) if isinstance(each, Write) else ())
    if run:
        yield run
