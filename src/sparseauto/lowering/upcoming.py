"""Asking for the next tile's rows during this tile's dense product, which leaves the memory idle."""

from __future__ import annotations

import math
from typing import NamedTuple

from sparseauto.ir.iteration import lead_of
from sparseauto.ir.tree import Assign, Forall, Step, leaves, reads, walk
from sparseauto.lowering.function import Function
from sparseauto.lowering.memory import CACHE_LINE
from sparseauto.lowering.prefetch import MOST_BYTES, fetch_row, moved_by, row_bytes
from sparseauto.lowering.scope import Scope
from sparseauto.notation.nodes import Access

CYCLES_PER_LINE = 10  # asked for any faster, lines queue up and stall the arithmetic
SMALLEST_BLOCK = 8  # vectors of sums; a smaller product has no loads to spare
SHORTEST_SUM = 32


class Rows(NamedTuple):
    """The rows of `tensors` at `along`, for [start, stop): coordinates, or else positions of `lead`."""

    tensors: list[Access]
    along: str
    start: str
    stop: str
    lead: Access | None = None


class Upcoming:
    """Made where the tile loop `loop`, which ends at `stop`, has opened a tile."""

    def __init__(self, out: Function, scope: Scope, loop: Forall, stop: str) -> None:
        self._out, self._scope, self._loop, self._stop = out, scope, loop, stop
        self._declarations = out.code.reserve()
        self._cursors: list[Rows] | None = None

    def fetch_during(self, scope: Scope, loop: Forall, counter: str) -> None:
        """Asks for one row in every few iterations, if `loop` is the sum of a block of registers."""
        out = self._out
        block = math.prod(len(scope.bound[index]) for index in scope.blocked)
        is_product = isinstance(loop.body, Assign) and not any(a.is_sparse for a in reads(loop))
        if not is_product or loop.step is not Step.ONE or block < SMALLEST_BLOCK:
            return
        tile = scope.tiles.get(loop.index)
        terms = tile.size if tile else out.widths.get(loop.index, 0)
        if terms < SHORTEST_SUM or not (cursors := self._opened()):
            return
        lines = max(map(self._lines, cursors))
        cycles = max(block * out.spec.vector_bytes // 64, SMALLEST_BLOCK)
        period = 1 << max(CYCLES_PER_LINE * lines // cycles, 1).bit_length() - 1
        with out.code.block(f"if ({counter} % {period} == 0)"):
            for number, (tensors, index, at, stop, lead) in enumerate(cursors):
                with out.code.block(f"{'else ' * bool(number)}if ({at} < {stop})"):
                    coordinate = f"(int64_t){out.index_array(lead, 'crd', 1)}[{at}]" if lead else at
                    for access in tensors:
                        fetch_row(out, self._scope, access, index, coordinate)
                    out.code.line(f"{at}++;")

    def _lines(self, rows: Rows) -> int:
        sizes = (row_bytes(self._out, self._scope, access, rows.along) for access in rows.tensors)
        return sum(min(size, MOST_BYTES) // CACHE_LINE + 1 for size in sizes)

    def _opened(self) -> list[Rows]:
        """The next tile's rows, with a variable for each `start` and `stop`."""
        if self._cursors is None:
            self._cursors = []
            for rows in self._next_tile():
                at, stop = self._out.fresh("next"), self._out.fresh("end")
                self._declarations.line(f"int64_t {at} = {rows.start}, {stop} = {rows.stop};")
                self._cursors.append(rows._replace(start=at, stop=stop))
        return self._cursors

    def _next_tile(self) -> list[Rows]:
        """Its own rows of dense tensors, then those that its prefetching loops gather."""
        scope, tiled = self._scope, self._loop.index
        start = scope.tiles[tiled].stop
        stop = f"MIN({start} + {self._loop.size}, {self._stop})"
        body = self._loop.body
        made = {leaf.target.name for leaf in leaves(body)} - {scope.result}

        def tensors(loop: Forall) -> list[Access]:
            whole = (access for access in moved_by(scope, loop) if access.name not in made)
            return [access for access in whole if access.stored[0] == loop.index and len(access.stored) > 1]

        found = [Rows(tensors(self._loop), tiled, start, stop)]
        for inner in walk(body):
            if isinstance(inner, Forall) and inner.prefetch:
                lead = lead_of(inner, {*scope.bound, tiled})
                if not lead or lead.name in made or lead.format.levels[:2] != "ds":
                    continue
                if lead.stored[:2] == (tiled, inner.index):
                    pos = self._out.index_array(lead, "pos", 1)
                    found.append(Rows(tensors(inner), inner.index, f"{pos}[{start}]", f"{pos}[{stop}]", lead))
        return [rows for rows in found if rows.tensors]
