"""Asking early for the dense rows that a loop over stored coordinates will gather."""

from __future__ import annotations

import math

from sparseauto.lowering.function import Function
from sparseauto.lowering.levels import positions_in
from sparseauto.lowering.memory import CACHE_LINE, place_of
from sparseauto.lowering.scope import Piece, Scope
from sparseauto.notation.nodes import Access
from sparseauto.scheduling.tree import Forall, leaves, reads, target_of

AHEAD = 32  # entries between a prefetch and its use
MOST_BYTES = 512  # the hardware follows a longer row by itself
_UNKNOWN_WIDTH = 64


def distance(out: Function, lead: Access, index: str, stop: str) -> str:
    """How far ahead a loop that ends at `stop` may look. It looks on into any next fibres."""
    total = out.fresh("total")
    out.opening.line(f"const int64_t {total} = {positions_in(out, lead, lead.stored.index(index))[-1]};")
    return out.integer("ahead", f"{stop} + {AHEAD} <= {total} ? {AHEAD} : 0")


def prefetch(out: Function, scope: Scope, loop: Forall, lead: Access, ahead: str) -> None:
    crd = out.index_array(lead, "crd", lead.stored.index(loop.index))
    local = {*scope.temporaries, *(leaf.target.name for leaf in leaves(loop.body))} - {scope.result}
    for access in [*reads(loop.body), target_of(loop.body)]:
        if access.is_sparse or loop.index not in access.indices or access.name in local:
            continue
        elements = math.prod(
            sum(piece.lanes for piece in scope.bound[index])
            if index in scope.bound
            else out.widths.get(index, _UNKNOWN_WIDTH)
            for index in access.stored[access.stored.index(loop.index) + 1 :]
        )
        for piece in scope.bound[loop.index]:
            at = {index: scope.bound.get(index, (Piece("0", "0"),))[0] for index in access.indices}
            at[loop.index] = Piece(f"(int64_t){crd}[{piece.counter} + {ahead}]", "0")
            place = place_of(out, scope, access, at)
            row = out.fresh("row")
            out.code.line(f"const char *{row} = (const char *)({place.array} + {place.offset});")
            size = min(elements * out.numbers.dtype.itemsize, MOST_BYTES)
            # The last byte too, as a row may straddle lines. The second-level cache keeps more in flight.
            for offset in [*range(0, size, CACHE_LINE)] + [size - 1] * (elements > 1):
                out.code.line(f"__builtin_prefetch({row} + {offset}, 0, 2);")
