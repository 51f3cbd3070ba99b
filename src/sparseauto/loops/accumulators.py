"""The pass that keeps each reduction in registers, and folds their lanes together when it ends."""

from __future__ import annotations

from collections import Counter, defaultdict
from dataclasses import replace
from functools import partial, reduce
from itertools import accumulate

from sparseauto.loops.context import PassContext, combined, identity
from sparseauto.loops.expressions import (
    FLAG,
    Apply,
    Element,
    Expr,
    Number,
    Pointer,
    Type,
    Variable,
    lane,
)
from sparseauto.loops.instructions import (
    Allocate,
    Block,
    Carry,
    For,
    If,
    Instruction,
    Invoke,
    Let,
    Reduce,
    Write,
    everything_in,
    map_blocks,
    rewritten,
)

CHAINS = 4  # independent sums that it takes to hide the latency of an addition
_SEGMENT = 16  # shuffles within this many bytes are the quickest on every processor


def assign_accumulators(block: Block, context: PassContext) -> Block:
    """Replace every `Reduce` and `Carry` by plain variables."""
    return rewritten(
        block, lambda each: _Registers(each, context).block() if isinstance(each, Reduce) else None
    )


class _Registers:
    """A variable gets an accumulator for each width of its terms, and several if one would hold it up."""

    def __init__(self, reduction: Reduce, context: PassContext) -> None:
        self.reduction, self.context, self.algebra = reduction, context, reduction.algebra
        self.accumulators: dict[Expr, dict[tuple[int, int], Variable]] = {v: {} for v in reduction.variables}
        self.after: list[Instruction] = []

    def block(self) -> Block:
        body = self._distributed(self.reduction.body, 1)
        every = [each for own in self.accumulators.values() for each in own.values()]
        before: list[Instruction] = [
            Let(each, identity(self.algebra, each.type.lanes), True) for each in every
        ]
        if any(map(self._is_own_carry, everything_in(body))):
            body = self._carrying(body, every, before)
        for variable, total in self._totals().items():
            self.after.append(Let(variable, total, is_mutable=True))
        return *before, *body, *self.after

    def _distributed(self, block: Block, chains: int) -> Block:
        """Return `block` with the terms of each variable going to its accumulators in turn."""
        found, turns = list[Instruction](), Counter[Expr]()
        for each in block:
            if isinstance(each, Write) and (own := self.accumulators.get(each.place)) is not None:
                key = max(each.value.type.lanes, each.place.type.lanes), turns[each.place] % chains
                turns[each.place] += 1
                if key not in own:
                    own[key] = self.context.fresh(self.algebra, Type("real", key[0]))
                found.append(replace(each, place=own[key]))
            else:
                repeats = isinstance(each, For) and not each.runs_once
                inner = max(1, CHAINS // len(self.accumulators)) if repeats else chains
                found.append(map_blocks(each, partial(self._distributed, chains=inner)))
        return tuple(found)

    def _is_own_carry(self, instruction: Instruction) -> bool:
        return isinstance(instruction, Carry) and instruction.variables[0] in self.accumulators

    def _carrying(self, body: Block, every: list[Variable], before: list[Instruction]) -> Block:
        """Replace each `Carry`. What is carried waits in memory, so a short sum only tests a flag."""
        count, carried = Number(sum(each.type.lanes for each in every)), self.context.fresh("carried", FLAG)
        state = Pointer(self.context.fresh("carry").name, "real", (Number(3), count))
        starts = accumulate((each.type.lanes for each in every), initial=0)
        places = [(each, Number(start)) for each, start in zip(every, starts, strict=False)]
        before += [Allocate(state), Let(carried, Number(0, FLAG), is_mutable=True)]
        carry: Block = (
            *(Write(Element(state, (Number(0), at), each.type.lanes), each) for each, at in places),
            Invoke(None, "carry", (state, carried), (count,)),
            *(Write(each, identity("sum", each.type.lanes)) for each in every),
        )
        back = (Write(each, Element(state, (Number(1), at), each.type.lanes), "sum") for each, at in places)
        self.after.append(If(carried, tuple(back), is_rare=True))
        return rewritten(body, lambda each: carry if self._is_own_carry(each) else None)

    def _totals(self) -> dict[Variable, Expr]:
        """Return the finished value of each variable. Vectors that become scalars are folded together."""
        terms, unfolded = dict[Variable, list[Expr]](), defaultdict[int, dict[Variable, Expr]](dict)
        for variable in self.reduction.variables:
            own: list[Expr] = sorted(self.accumulators[variable].values(), key=lambda each: -each.type.lanes)
            terms[variable] = [each for each in own if each.type == variable.type]
            if wider := [each for each in own if each.type != variable.type]:
                vector = reduce(self._join, wider)
                unfolded[vector.type.lanes][variable] = vector
        for vectors in unfolded.values():
            for variable, total in zip(vectors, self._fold(list(vectors.values())), strict=True):
                terms[variable].append(total)
        return {
            variable: reduce(
                partial(combined, self.algebra), own or [identity(self.algebra, variable.type.lanes)]
            )
            for variable, own in terms.items()
        }

    def _combine(self, a: Expr, b: Expr) -> Expr:
        variable = self.context.fresh("fold", a.type)
        self.after.append(Let(variable, combined(self.algebra, a, b)))
        return variable

    def _join(self, wide: Expr, narrow: Expr) -> Expr:
        """Return a vector as wide as `narrow` that combines to the same as both."""
        while wide.type.lanes > narrow.type.lanes:
            wide = self._halve(wide, wide, wide.type.lanes, wide.type.lanes // 2)
        return self._combine(wide, narrow)

    def _fold(self, vectors: list[Expr]) -> list[Expr]:
        """Return what the lanes of each vector combine to. Each step halves two vectors into one."""
        lanes = vectors[0].type.lanes
        batch = min(lanes, 1 << (len(vectors).bit_length() - 1))
        group, span, segment = vectors[:batch], lanes, _SEGMENT // self.context.dtype.itemsize
        if batch < segment:
            segment = 1
        # First each segment comes to hold one partial result for each of as many vectors as it has lanes.
        while len(group) > batch // segment:
            group = [self._pair_up(a, b, segment) for a, b in zip(group[::2], group[1::2], strict=True)]
        while span > segment:
            if len(group) > 1:
                group = [self._halve(a, b, span, lanes) for a, b in zip(group[::2], group[1::2], strict=True)]
            else:
                group = [self._halve(group[0], group[0], span, group[0].type.lanes // 2)]
            span //= 2
        totals = [lane(group[0], number) for number in range(batch)] if batch > 1 else group
        return totals + (self._fold(vectors[batch:]) if vectors[batch:] else [])

    def _pair_up(self, a: Expr, b: Expr, segment: int) -> Expr:
        """In each segment, combine the neighbouring lanes of `a`, then those of `b`."""
        starts = (start + source for start in range(0, a.type.lanes, segment) for source in (0, a.type.lanes))
        return self._shuffled(
            a, b, [start + number for start in starts for number in range(0, segment, 2)], 1
        )

    def _halve(self, a: Expr, b: Expr, span: int, lanes: int) -> Expr:
        """Combine the upper half of each run of `span` lanes with its lower half, giving `lanes` lanes."""
        if lanes == 1:
            return self._combine(lane(a, 0), lane(a, 1))
        lower = [number for number in range(2 * a.type.lanes) if number % span < span // 2]
        return self._shuffled(a, b, lower[:lanes], span // 2)

    def _shuffled(self, a: Expr, b: Expr, chosen: list[int], distance: int) -> Expr:
        near, far = (
            Apply(
                "shuffle", (a, b, *(Number(number + shift) for number in chosen)), Type("real", len(chosen))
            )
            for shift in (0, distance)
        )
        return self._combine(near, far)
