"""A chain of open loops, with how often each runs and what its control costs."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import cache

from sparseauto.ir.iteration import is_worth_a_map, keys, possible_leads, walkable
from sparseauto.ir.strips import cascade, lanes_of, strips
from sparseauto.ir.tracking import WHOLE
from sparseauto.ir.tree import Step
from sparseauto.notation.nodes import Access
from sparseauto.scheduler import constants as c
from sparseauto.scheduler.estimates import Statistics


@dataclass(eq=False, slots=True)
class Loop:
    """The innermost of some open loops. Equal chains are one object, so they hash by identity."""

    outer: tuple[Loop, ...] = ()
    index: str = ""
    step: Step = Step.ONE
    size: int = 0
    lead: Access | None = None
    trips: float = 1.0  # passes through the body each time that the loop is entered
    span: float = 1.0  # iterations in one pass
    pieces: float = 1.0  # scalars or vectors in one pass
    runs: float = 1.0  # passes in all, less those that miss in an intersection
    cycles: float = 0.0  # of this loop's control, in all
    order: tuple[str, ...] = ()  # the indices so far, tiled or opened
    opened: frozenset[str] = frozenset()
    tile: Loop | None = None  # a tile whose index is not opened yet
    blocked: dict[str, Loop] = field(default_factory=dict)
    vector: str | None = None

    @property
    def chain(self) -> tuple[Loop, ...]:
        return (*self.outer, self) if self.order else ()


class Loops:
    def __init__(self, statistics: Statistics) -> None:
        self.statistics, self.problem = statistics, statistics.problem
        self.lanes = lanes_of(self.problem.dtype, self.problem.machine.vector_bytes)
        self.root = Loop()
        self.open = cache(self._open)

    def products(self, sparse: tuple[Access, ...]) -> float:
        """Return the number of terms in the product of the patterns of `sparse`."""
        loop = self.root
        for index in dict.fromkeys(index for access in sparse for index in keys(access)):
            loop = self.open(loop, index, Step.ONE, 0, self.following(loop, index, sparse))
        return loop.runs

    def following(self, loop: Loop, index: str, sparse: tuple[Access, ...]) -> tuple[Access, ...]:
        """Return those of `sparse` that have `index`, laid out for it to be the next loop."""
        order = loop.order if index in loop.order else (*loop.order, index)
        return tuple(self.statistics.layout(access, order) for access in sparse if index in access.indices)

    def _open(
        self,
        outer: Loop,
        index: str,
        step: Step,
        size: int,
        needed: tuple[Access, ...],
        lead: Access | None = None,
    ) -> Loop:
        """Return a loop inside `outer`. Without `lead`, it walks whichever of `needed` is cheapest."""
        tile = next((loop for loop in outer.chain if loop.index == index), None)
        candidates = [access.owner for access in walkable(needed, index, outer.opened | {WHOLE})]
        lengths = {access: self._fibre_length(outer, access, index) for access in candidates}
        length, hits, lookup = self.problem.volume([index]), 1.0, 0.0
        if tile:
            lead, length = tile.lead, tile.span
        elif lengths:
            if lead not in lengths:
                leads = possible_leads(lengths, index, outer.order)
                lead = min(leads, key=lambda a: lengths[a] * (1 + self._lookups(outer, index, lengths, a)))
            assert lead
            length, lookup = lengths[lead], self._lookups(outer, index, lengths, lead)
        else:
            lead = None
        for access in lengths:
            if lead and not _are_alike(access, lead):
                # Tensors under the same indices, such as data and its mask, mostly store the same positions.
                above = [set(self.statistics.modes(a)) & {*outer.opened, index} for a in (access, lead)]
                is_related = lead in lengths and above[0] == above[1] and len(above[0]) > 1
                places = lengths[lead] if is_related else self.statistics.distinct(access, [index])
                hits *= min(1.0, lengths[access] / places)

        trips, pieces, branches = self._passes(index, step, size, length, static=not tile and not lead)
        control = trips * c.STEP + c.ENTRY if branches else 0.0
        if lead:
            follows = lead.format.levels[: lead.stored.index(index)].endswith("c")
            # A loop's end is foreseen only where nearly all fibres have one entry.
            surprise = min(1.0, 2 * abs(length - 1)) * (0.5 if tile else 1.0)
            surprise *= outer.runs / (outer.runs + c.LEARNED)
            control = 0.0 if follows else control + branches * c.MISPREDICTION * surprise
            control += length * (c.LOAD * (step is not Step.TILE) + lookup)
        is_tile, is_blocked = step is Step.TILE, step in (Step.UNROLL, Step.VECTOR)
        loop = Loop(
            outer=outer.chain,
            index=index,
            step=step,
            size=size,
            lead=lead,
            trips=trips,
            span=length / trips,
            pieces=pieces / trips,
            runs=outer.runs * trips * hits,
            cycles=outer.runs * control,
            order=outer.order if tile else (*outer.order, index),
            opened=outer.opened if is_tile else outer.opened | {index},
            tile=None if tile else outer.tile,
            blocked=outer.blocked,
            vector=index if step is Step.VECTOR else outer.vector,
        )
        if is_tile:
            loop.tile = loop
        if is_blocked:
            loop.blocked = {**outer.blocked, index: loop}
        return loop

    def _passes(
        self, index: str, step: Step, size: int, length: float, static: bool
    ) -> tuple[float, float, int]:
        """Return the passes and pieces for one entry into a loop, and how many C loops it becomes."""
        static = static and index in self.problem.widths
        if step is Step.ONE:
            return length, length, int(not static or length > 1)
        if step is Step.TILE:
            tiles = max(min(length, 1.0), length / size + 0.5 * (length % size > 0))
            return tiles, tiles, 1
        lanes = self.lanes if step is Step.VECTOR else 1
        size = size or self.problem.machine.registers // 4
        if static:
            runs = [
                ((stop - start) // sum(strip), len(strip))
                for start, stop, strip in strips(int(length), lanes, size)
            ]
            passes: float = sum(count for count, _ in runs)
            return passes, sum(count * pieces for count, pieces in runs), int(passes > len(runs))
        passes = pieces = 0.0
        for strip in cascade(lanes, size, innermost=True):
            # Of a length that is only an average, half a strip is left over.
            span = sum(strip)
            left = length % span if length == round(length) else min(length, (span - 1) / 2)
            count, length = (length - left) / span, left
            passes, pieces = passes + count, pieces + count * len(strip)
        return passes, pieces, 2

    def _fibre_length(self, outer: Loop, access: Access, index: str) -> float:
        statistics, level = self.statistics, access.stored.index(index)
        length = statistics.positions(access, level + 1) / statistics.positions(access, level)
        local = statistics.locals.get(access.name)
        for above in (local.outer if local else access.stored[:level])[:1]:
            # A row that is reached through another tensor's entries is more often a long one.
            for loop in outer.chain:
                if loop.lead and not _are_alike(loop.lead, access) and above in loop.lead.indices:
                    spreads = (max(statistics.skew(each, above) - 1, 0.0) for each in (access, loop.lead))
                    bias = 1 + math.sqrt(math.prod(spreads))
                    return min(length * bias, statistics.distinct(access, [index]))
        return length

    def _lookups(self, outer: Loop, index: str, lengths: dict[Access, float], lead: Access) -> float:
        """Return the cycles to find one coordinate of `lead` in the other fibres."""
        cycles = 0.0
        for access, length in lengths.items():
            if access == lead:
                continue
            level = access.stored.index(index)
            between = int(level > 0 and outer.index != access.stored[level - 1])
            has_map = is_worth_a_map(between, self.problem.is_vast([index]))
            if has_map or access.name in self.statistics.locals:
                cycles += c.MAP_LOOKUP
            else:
                cycles += c.MERGE_STEP * (1 + math.log2(1 + length / lengths[lead]))
        return cycles


def _are_alike(a: Access, b: Access) -> bool:
    """Return whether two accesses are the same entry of one tensor, in whichever layouts."""
    return (a.name, a.indices) == (b.name, b.indices)
