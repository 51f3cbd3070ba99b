"""The text of `Plan.explain`."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from textwrap import indent

from sparseauto.api.binding import Binding
from sparseauto.api.compiled import Compiled
from sparseauto.api.inputs import Kind
from sparseauto.ir.partition import Writes
from sparseauto.ir.passes import local_tensors
from sparseauto.ir.schedule import Schedule
from sparseauto.ir.slices import BLOCK, HEIGHT
from sparseauto.ir.tree import Forall, Step, Stmt, Where, branches, reads, statements_of, target_of
from sparseauto.notation.nodes import Access, unprimed
from sparseauto.notation.text import show
from sparseauto.runtime.slicing import PAID_AFTER


@dataclass(frozen=True, slots=True)
class Cost:
    """The `iterations`, `temporary_bytes` and `seconds` that are predicted for the planned operands."""

    iterations: int
    temporary_bytes: int
    seconds: float

    def __str__(self) -> str:
        return (
            f"{self.seconds * 1e3:.3g} ms, {self.iterations:,} iterations, "
            f"{self.temporary_bytes:,} bytes of temporaries"
        )


def explanation(
    binding: Binding,
    compiled: Compiled,
    cost: Cost,
    unfused: Cost,
    others: Sequence[tuple[Schedule, Cost]],
) -> str:
    extents = ", ".join(f"{index} = {extent:,}" for index, extent in binding.extents.items())
    kinds = ", ".join(f"{'sparse' if r.is_sparse else 'dense'} {r.dtype}" for r in binding.results)
    sections = {
        "Loop nest": str(Schedule(binding.expression, compiled.tree)).splitlines(),
        "Temporaries": list(_stored(binding, compiled.tree)),
        "Conversions": list(dict.fromkeys(_conversions(binding, compiled))),
        "Threads": list(_threads(compiled)),
        "Predicted cost": [f"this plan: {cost}", f"unfused nest: {unfused}"],
        "Runners-up": [f"{its.seconds * 1e3:.3g} ms: {other.brackets()}" for other, its in others],
    }
    parts = [f"{show(binding.written)}\n{extents}; {kinds} result{'s' * (len(binding.results) > 1)}"]
    parts += [f"{title}:\n" + indent("\n".join(lines) or "none", "  ") for title, lines in sections.items()]
    return "\n\n".join(parts)


def _stored(binding: Binding, root: Stmt) -> Iterator[str]:
    """Yield a line for each temporary of each statement, and for each statement that is no result."""
    results = [result.access.name for result in binding.results]
    local = local_tensors(root, results)
    for tree in statements_of(root):
        yield from _temporaries(binding, tree, {})
        if (target := target_of(tree)).name not in results:
            held = "a few rows at a time, for each thread" if target.name in local else "computed whole"
            size = _kind(target) if target.name in local else _size(binding, target, {})
            yield f"{show(target)}: {size}, {held}"


def _kind(temporary: Access) -> str:
    if temporary.pattern_source:
        return f"on the pattern of {temporary.pattern_source.name}"
    return "sparse" if temporary.is_sparse else "dense"


def _size(binding: Binding, temporary: Access, tiles: dict[str, int]) -> str:
    if temporary.is_sparse:
        return _kind(temporary)
    shape = [tiles.get(index, binding.extents[index]) for index in temporary.indices]
    size = math.prod(shape) * binding.kernel_dtype.itemsize
    return (
        f"{' x '.join(map(str, shape))}, {size:,} bytes" if shape else "in registers" if tiles else "a number"
    )


def _temporaries(binding: Binding, stmt: Stmt, tiles: dict[str, int]) -> Iterator[str]:
    if isinstance(stmt, Forall):
        tiles = {**tiles, stmt.index: stmt.size if stmt.step is Step.TILE else 1}
    for branch in branches(stmt):
        yield from _temporaries(binding, branch, tiles)
        if isinstance(stmt, Where) and branch is stmt.producer:
            temporary = target_of(branch)
            size = _size(binding, temporary, tiles)
            yield f"{show(temporary)}: {size}, {'for each thread' if tiles else 'computed whole'}"


def _conversions(binding: Binding, compiled: Compiled) -> Iterator[str]:
    for access in reads(compiled.tree):
        given = binding.inputs.get(access.name)
        if given is None:
            continue
        when = "once; the Tensor keeps it" if given.kind is Kind.TENSOR else "on each call"
        if given.is_changed:
            yield f"{access.name}: given the kernel's dtype and modes, {when}"
        if access.format != given.format or given.kind is Kind.LOOSE:
            yield f"{access.name}: stored as {access.format}, {when}"
        elif access.name in compiled.spec.packed:
            yield f"{access.name}: copied to start on a cache line, on each call, unless it does already"
    for matrix in sorted(compiled.spec.sliced, key=show):
        given = binding.inputs[matrix.name]
        column_bytes = 2 if matrix.stored[1] in compiled.spec.narrow else 4
        value_bytes = binding.kernel_dtype.itemsize * (given.is_read and not given.is_uniform)
        size = given.entries * (column_bytes + value_bytes) + 2 * binding.extents[unprimed(matrix.stored[0])]
        yield (
            f"{matrix.name}: in blocks of {BLOCK} and slices of {HEIGHT}, with {8 * column_bytes}-bit "
            f"columns{'' if value_bytes else ' and no values'}; the Tensor keeps about {size:,} bytes after "
            f"{PAID_AFTER} calls, which take about as long as making them"
        )


def _threads(compiled: Compiled) -> Iterator[str]:
    for stage in compiled.kernel.stages:
        load, name = compiled.prediction.workloads.get(stage.target.name), stage.target.name
        if load and load.threads > 1:
            how = (Writes.OWNED if stage.is_sliced else stage.sharing.writes).value
            yield f"{name}: {load.threads} threads share {load.chunks} chunks of {stage.sharing.index}; {how}"
        elif load:
            yield f"{name}: one thread"
