"""Where an element of a tensor lies, and how to load and store it or a vector that starts there."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

from sparseauto.ir.iteration import keys, tail
from sparseauto.ir.tree import Stmt, reads, target_of
from sparseauto.lowering.code import horner
from sparseauto.lowering.function import Function
from sparseauto.lowering.kernel import Buffer
from sparseauto.lowering.numbers import Value, zero
from sparseauto.lowering.scope import Axis, Instance, Scope, Temporary
from sparseauto.notation.nodes import Access

CACHE_LINE = 64
STACK_BYTES = 16 * 1024


class Place(NamedTuple):
    array: str
    offset: str
    lanes: int = 1
    stride: str = "1"  # between lanes
    present: str | None = None

    def lane(self, number: int | str) -> str:
        return f"{self.array}[{self.offset} + {number} * {self.stride}]"

    def load(self) -> str:
        if self.lanes == 1:
            text = f"{self.array}[{self.offset}]"
        elif self.stride == "1":
            text = f"*(const v{self.lanes} *)({self.array} + {self.offset})"
        else:
            text = f"(v{self.lanes}){{{', '.join(map(self.lane, range(self.lanes)))}}}"
        return f"({self.present} ? {text} : {zero(self.lanes)})" if self.present else text


def store(out: Function, place: Place, text: str) -> None:
    if place.lanes == 1:
        out.code.line(f"{place.array}[{place.offset}] = {text};")
    elif place.stride == "1":
        out.code.line(f"*(v{place.lanes} *)({place.array} + {place.offset}) = {text};")
    else:
        value: Value = out.define(text, place.lanes)
        # A loop, because GCC can take many minutes over hundreds of strided stores that are written out.
        with out.code.block(f'_Pragma("GCC unroll 4") for (int64_t lane = 0; lane < {place.lanes}; lane++)'):
            out.code.line(f"{place.lane('lane')} = {value.text}[lane];")


def place_of(out: Function, scope: Scope, access: Access, at: Instance, position: str | None = None) -> Place:
    """The element of `access` for the pieces `at`. `position` is that of a workspace entry just made."""
    if access.name in scope.temporaries:
        return _in_temporary(scope.temporaries[access.name], at)
    if access.name in scope.workspaces:
        array = scope.workspaces[access.name].values
    else:
        array = "target" if access.name == scope.result else out.values(access)
    block = tail(access)
    vector = next((index for index in block if at[index].lanes > 1), None)
    lanes = at[vector].lanes if vector else 1
    if access.name in out.spec.strided:
        strides = {index: out.stride(access, access.indices.index(index)) for index in block}
        if access.name not in out.spec.scattered:
            strides[block[-1]] = "1"
        offset = " + ".join(f"{at[index].coordinate} * {strides[index]}" for index in block)
        return Place(array, offset, lanes, strides[vector] if vector else "1")

    present = None
    if position is None and access.is_sparse:
        position, present = entry_of(scope, access, at)
    offset = horner(position or "0", [(out.extent(index), at[index].coordinate) for index in block])
    after = block[block.index(vector) + 1 :] if vector else ()
    return Place(array, offset, lanes, _product(list(map(out.extent, after))), present)


def entry_of(scope: Scope, access: Access, at: Instance) -> tuple[str, str | None]:
    """Return the position of a sparse tensor's entry, and the condition that it exists, if it may not."""
    cursor, depth = scope.cursor(access), len(keys(access))
    if cursor.pieces and depth == len(cursor.positions):
        return cursor.pieces[at[keys(access)[-1]].offset]
    return cursor.positions[depth - 1], scope.condition(access)


def _in_temporary(temporary: Temporary, at: Instance) -> Place:
    terms, lanes, stride = [], 1, "1"
    for axis in temporary.axes:
        piece = at[axis.index]
        if axis.pieces:
            coordinate = str(piece.offset)
        else:
            coordinate = f"({piece.counter} - {axis.tile.start})" if axis.tile else piece.coordinate
        terms.append(coordinate if axis.stride == "1" else f"{coordinate} * {axis.stride}")
        if piece.lanes > 1:
            lanes, stride = piece.lanes, axis.stride
    return Place(temporary.array, " + ".join(terms) or "0", lanes, stride)


def declare(out: Function, scope: Scope, producer: Stmt) -> Scope:
    """Makes room for the dense temporary that `producer` fills."""
    access = target_of(producer)
    used = {index for read in reads(producer) for index in scope.varies_with(read)}
    blocked = [index for index in scope.blocked if index in used]
    vectors = [index for index in blocked if scope.bound[index][0].lanes > 1]
    order = [index for index in blocked if index not in vectors] + list(access.stored) + vectors

    axes: list[Axis] = []
    size, dynamic = 1, list[str]()
    line = CACHE_LINE // out.numbers.dtype.itemsize
    for index in reversed(order):
        if not dynamic and size % (16 * line) == 0:
            size += line  # rows a multiple of 1 KiB apart would fall into the same few cache sets
        stride = _product([str(size), *map(out.extent, dynamic)])
        tile = None if index in blocked else scope.tiles.get(index)
        axes.insert(0, Axis(index, stride, tile, index in blocked))
        if index in blocked:
            size *= sum(piece.lanes for piece in scope.bound[index])
        elif tile or index in out.widths:
            size *= tile.size if tile else out.widths[index]
        else:
            dynamic.append(index)

    array, size_bytes = f"{out.label(access)}_values", size * out.numbers.dtype.itemsize
    if dynamic or size_bytes > STACK_BYTES:
        array = out.scratch(Buffer(f"{array}{size}", size_bytes, tuple(dynamic)), "real")
    else:
        out.code.line(f"real {array}[{max(size, 1)}] __attribute__((aligned({CACHE_LINE})));")
    return replace(scope, temporaries={**scope.temporaries, access.name: Temporary(array, tuple(axes))})


def _product(factors: list[str]) -> str:
    number = math.prod(int(factor) for factor in factors if factor.isdigit())
    names = [factor for factor in factors if not factor.isdigit()]
    return " * ".join(names + [str(number)] * (number != 1 or not names))
