"""Asking early for the dense rows that a loop over stored coordinates will gather."""

from __future__ import annotations

import math

from sparseauto.ir.arithmetic import loads
from sparseauto.ir.tree import Forall, leaves, target_of
from sparseauto.lowering.cursors import positions_in
from sparseauto.lowering.function import Function
from sparseauto.lowering.memory import CACHE_LINE, place_of
from sparseauto.lowering.scope import Piece, Scope
from sparseauto.notation.nodes import Access

# A prefetch runs this far ahead of its use, within these numbers of entries.
AHEAD_BYTES, AHEAD_ENTRIES = 4096, (12, 32)
MOST_BYTES = 512  # the hardware follows a longer row by itself
_UNKNOWN_WIDTH = 64


def moved_by(scope: Scope, loop: Forall) -> list[Access]:
    """The whole dense tensors that `loop` moves through."""
    local = {*scope.temporaries, *(leaf.target.name for leaf in leaves(loop.body))} - {scope.result}
    used = [*loads(loop.body), target_of(loop.body)]
    return [a for a in used if not a.is_sparse and loop.index in a.indices and a.name not in local]


def row_bytes(out: Function, scope: Scope, access: Access, index: str) -> int:
    """How much of `access` goes with one coordinate of `index`, in the pieces that `scope` has bound."""
    return out.numbers.dtype.itemsize * math.prod(
        sum(piece.lanes for piece in scope.bound[later])
        if later in scope.bound
        else out.widths.get(later, _UNKNOWN_WIDTH)
        for later in access.stored[access.stored.index(index) + 1 :]
    )


def distance(out: Function, scope: Scope, loop: Forall, lead: Access, stop: str) -> str:
    """How far ahead a loop that ends at `stop` may look. It looks on into any next fibres."""
    size = sum(row_bytes(out, scope, access, loop.index) for access in moved_by(scope, loop))
    least, most = AHEAD_ENTRIES
    entries = min(max(AHEAD_BYTES // max(size, 1), least), most)
    total, level = out.fresh("total"), lead.stored.index(loop.index)
    out.opening.line(f"const int64_t {total} = {positions_in(out, lead, level)[-1]};")
    return out.integer("ahead", f"{stop} + {entries} <= {total} ? {entries} : 0")


def prefetch(out: Function, scope: Scope, loop: Forall, lead: Access, ahead: str) -> None:
    crd = out.index_array(lead, "crd", lead.stored.index(loop.index))
    for access in moved_by(scope, loop):
        for piece in scope.bound[loop.index]:
            fetch_row(out, scope, access, loop.index, f"(int64_t){crd}[{piece.counter} + {ahead}]")


def fetch_row(out: Function, scope: Scope, access: Access, index: str, coordinate: str) -> None:
    at = {other: scope.bound.get(other, (Piece("0", "0"),))[0] for other in access.indices}
    place, row = place_of(out, scope, access, {**at, index: Piece(coordinate, "0")}), out.fresh("row")
    out.code.line(f"const char *{row} = (const char *)({place.array} + {place.offset});")
    size = min(row_bytes(out, scope, access, index), MOST_BYTES)
    # The last byte too, as a row may straddle lines. The second-level cache keeps more in flight.
    for offset in [*range(0, size, CACHE_LINE)] + [size - 1] * (size > out.numbers.dtype.itemsize):
        out.code.line(f"__builtin_prefetch({row} + {offset}, 0, 2);")
