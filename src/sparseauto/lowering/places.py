"""Where the element of a tensor lies that the open loops have reached."""

from __future__ import annotations

from dataclasses import replace

from sparseauto.ir.iteration import tail
from sparseauto.ir.tree import Stmt, reads, target_of
from sparseauto.loops.expressions import (
    ONE,
    REAL,
    ZERO,
    Element,
    Expr,
    Number,
    Pointer,
    Variable,
    known,
    minus,
    times,
)
from sparseauto.loops.instructions import Allocate
from sparseauto.lowering.builder import Builder, StageInputs
from sparseauto.lowering.kernel import Array, Stride
from sparseauto.lowering.scope import Scope, Temporary
from sparseauto.notation.nodes import Access


def place_of(
    inputs: StageInputs, scope: Scope, access: Access, position: Expr | None = None
) -> Variable | Element:
    """Return the current element of `access`. `position` is that of a workspace entry just made."""
    if temporary := scope.temporaries.get(access.name):
        if isinstance(temporary.storage, Variable):
            return temporary.storage
        at, tiles = scope.bound, temporary.tiles
        return temporary.storage[
            tuple(
                minus(at[i].counter, tiles[i].start) if i in tiles else at[i].coordinate
                for i in access.stored
            )
        ]
    subscripts = tuple(scope.bound[index].coordinate for index in tail(access))
    shape = tuple(map(inputs.extent, tail(access)))
    if access.name in inputs.spec.uniform and not shape:
        position = ZERO
    if access.is_sparse or not shape:
        subscripts, shape = (position or scope.position(access).number, *subscripts), (ZERO, *shape)
    if access.name in scope.workspaces:
        return Pointer(scope.workspaces[access.name].values, "real", shape)[subscripts]
    if access.name == scope.result:
        return Pointer("target", "real", shape)[subscripts]
    array = Pointer(
        f"{inputs.label(access)}_values", "real", shape, _strides(inputs, access), is_constant=True
    )
    return inputs.array(Array(access, "values"), array)[subscripts]


def _strides(inputs: StageInputs, access: Access) -> tuple[Expr, ...] | None:
    if access.name not in inputs.spec.strided:
        return None
    label = inputs.label(access)
    *outer, last = (
        inputs.integer(Stride(access, mode), f"{label}_stride{mode}") for mode in access.format.order
    )
    return *outer, last if access.name in inputs.spec.scattered else ONE


def declare(out: Builder, scope: Scope, producer: Stmt) -> Scope:
    """Make room for the dense temporary that `producer` fills, for one iteration of the loops around it."""
    access, inputs = target_of(producer), out.inputs
    tiles = {index: scope.tiles[index] for index in access.stored if index in scope.tiles}
    shape = tuple(Number(tiles[i].size) if i in tiles else inputs.extent(i) for i in access.stored)
    storage: Variable | Pointer
    if shape:
        strides: list[Expr] = [ONE]
        for extent in shape[:0:-1]:
            size = times(strides[0], extent)
            strides.insert(0, size if (number := known(size)) is None else Number(out.context.padded(number)))
        storage = Pointer(out.fresh(f"{inputs.label(access)}_values").name, "real", shape, tuple(strides))
        out.emit(Allocate(storage))
    else:
        storage = out.let(f"{inputs.label(access)}_value", Number(0, REAL), is_mutable=True)
    varies = frozenset(access.indices).union(*(scope.varies_with(read) for read in reads(producer)))
    temporary = Temporary(storage, tiles, varies & {*scope.bound, *access.indices})
    return replace(scope, temporaries={**scope.temporaries, access.name: temporary})
