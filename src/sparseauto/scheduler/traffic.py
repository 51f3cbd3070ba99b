"""The cycles that a tensor's cache misses cost inside a chain of loops."""

from __future__ import annotations

import math

from sparseauto.ir.tree import Step
from sparseauto.notation.nodes import Access
from sparseauto.scheduler import constants as c
from sparseauto.scheduler.estimates import Statistics
from sparseauto.scheduler.open_loops import Loop


class Traffic:
    def __init__(self, statistics: Statistics) -> None:
        self._statistics, self._problem = statistics, statistics.problem
        self._machine = self._problem.machine
        # For a byte read in order, which was last used by the call before.
        self.streaming = c.STREAMED * self.byte_cost(max(self._problem.operand_bytes, self._machine.l2))

    def byte_cost(self, footprint: float, locality: float = 0.0) -> float:
        """Return the cycles for a byte last used `footprint` bytes ago, unless by `locality` just now."""
        machine = self._machine
        if footprint <= machine.l1 / 2:
            return 0.0
        far = c.BYTE_FROM_L3 * max(0.0, 1 - machine.l2 / 2 / footprint)
        far += c.BYTE_FROM_MEMORY * max(0.0, 1 - machine.l3 / 2 / footprint)
        return c.BYTE_FROM_L2 * (1 - machine.l1 / 2 / footprint) + far * (1 - locality)

    def crowds(self, loop: Loop, used: tuple[Access, ...]) -> dict[Access, float]:
        """Return the bytes of all tensors that one loop gathers from, over each one's own."""
        statistics = self._statistics
        index = next((inner.index for inner in reversed(loop.chain) if inner.lead), None)
        gathered = [a for a in used if index in a.indices and not a.is_sparse]
        sizes = {a: statistics.bytes(a) for a in gathered if a.name not in statistics.locals}
        return {access: sum(sizes.values()) / size for access, size in sizes.items() if size}

    def waits(self, loop: Loop, access: Access, crowd: float = 1.0, is_new: bool | None = None) -> float:
        """Return the cycles of misses.

        A loop that does not move through `access` goes over its footprint again.

        `is_new` says that an earlier stage of this call wrote it, as is so for any whole temporary.
        """
        statistics, problem = self._statistics, self._problem
        size, indices = statistics.bytes(access), statistics.varies(access)
        if size <= self._machine.l1 / 2:
            return 0.0
        is_local, itemsize = access.name in statistics.locals, problem.dtype.itemsize
        footprint = itemsize * math.prod(
            inner.span for index, inner in loop.blocked.items() if index in indices
        )
        last = next((index for index in reversed(access.stored) if problem.volume([index]) > 1), None)
        run = itemsize * (loop.blocked[last].span if last in loop.blocked else 1)
        cycles, waste, locality, gathered, is_shared = 0.0, 0.0, 0.0, False, False
        # In a tile of entries, a producer and its consumer take turns, so each has half of the cache.
        crowd *= 1 + any(inner.step is Step.TILE and inner.lead is not None for inner in loop.chain)
        for inner in reversed(loop.chain):
            if inner.index in indices:
                lead = inner.lead
                jumps = lead is not None and lead.name != access.owner.name and not is_local
                if not waste and inner.trips > 1:
                    # Unless the innermost move is to the next element, most of each cache line goes unused.
                    streams = access.is_sparse or (inner.index == last and not jumps)
                    waste = 1.0 if streams else max(1.0, c.LINE / run)
                if lead and jumps:
                    gathered, locality = True, statistics.patterns[lead.name].locality
                footprint = min(size, footprint * inner.trips)
            elif inner.trips > 1:
                grown = min(size, footprint * inner.trips) if gathered else footprint
                again = inner.runs * (footprint - grown / inner.trips) * max(waste, 1.0)
                cost = self.byte_cost(min(size, grown * max(waste, 1.0)) * crowd, locality)
                cycles += again * cost * (1.0 if gathered else c.STREAMED)
                footprint, is_shared = grown, is_shared or not inner.outer
        if is_local:
            return cycles
        first = max(self.streaming, c.STREAMED * self.byte_cost(size)) / (c.STREAMED if gathered else 1.0)
        if (
            is_shared
            and problem.threads > 1
            and (access.name not in problem.formats if is_new is None else is_new)
        ):
            first += c.BYTE_FROM_PEER * (1 - locality) * min(1.0, self._machine.l3 / 2 / size)
        return cycles + footprint * first
