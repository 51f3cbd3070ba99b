"""Warm calls: a native guard tests the operands against calls seen before, and runs the first that fits."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from sparseauto.api.call import PreparedCall
from sparseauto.api.choices import Choice, Range
from sparseauto.api.dtypes import dtypes_for
from sparseauto.api.operands import dense_layout, is_compressed
from sparseauto.api.options import Options
from sparseauto.lowering.kernel import Extent
from sparseauto.notation.extents import Extents
from sparseauto.runtime.structs import (
    AxisRecord,
    Family,
    GuardRecord,
    ReadingRecord,
    SizeRecord,
    SourceRecord,
    packed,
)
from sparseauto.runtime.support import support
from sparseauto.storage import Tensor
from sparseauto.storage.families import Listed

_MOST_CALLS = 48
_UNLIMITED = -1


class WarmCalls:
    """The calls that were prepared for one expression and its options.

    `first_fit(self.calls, operands, out)` returns the result, or None if no call fits. Threads need no
    lock: the tuple is replaced whole, and a race at worst loses a call, which is then prepared again.
    """

    __slots__ = ("calls", "first_fit")

    def __init__(self) -> None:
        self.calls: tuple[tuple[Any, ...], ...] = ()
        self.first_fit = support().first_fit

    def add(self, choice: Choice, operands: Sequence[Any], is_exact: bool) -> PreparedCall:
        """Prepare a call, and let it serve operands like these: in the choice's ranges, unless `is_exact`."""
        prepared = PreparedCall(choice.binding, choice.compiled)
        alive = [call for call in self.calls if _lease(call)]
        calls = [_guarded(prepared, choice, operands, is_exact), *alive[: _MOST_CALLS - 1]]
        self.calls = tuple(sorted(calls, key=lambda call: _lease(call) != _UNLIMITED))
        return prepared


def _lease(call: tuple[Any, ...]) -> int:
    return int(call[0][0])


def _guarded(prepared: PreparedCall, choice: Choice, operands: Sequence[Any], is_exact: bool) -> Any:
    """Return a call as `attempt` in native/entry.c takes it."""
    binding, launch = choice.binding, prepared.launch
    sizes = _sizes(choice, operands, is_exact)
    places = {extent: place for place, extent in enumerate(sizes)}
    likes, guards, axes = [], [], []
    for position, operand in enumerate(operands):
        inputs = {name: given for name, given in binding.inputs.items() if given.position == position}
        ranges = [(x.entries,) * 2 if is_exact else choice.entries[name] for name, x in inputs.items()]
        like, guard, order = _guard(operand, _common(ranges or [(0, 2**63 - 1)]))
        strides = operand.strides if guard.has_gaps else (0,) * guard.ndim
        axes += [AxisRecord(mode, places[operand.shape[mode]], strides[mode]) for mode in reversed(order)]
        likes.append(like)
        guards.append(guard)

    sources = [
        SourceRecord(places.get(value, -1) if isinstance(key, Extent) else -1, value)
        for key, value in zip(launch.numbers, prepared.numbers, strict=True)
    ]
    readings = []
    for (name, format), (position, reader) in zip(launch.inputs, prepared.readers, strict=True):
        if name not in binding.inputs:  # slices, which the reader fetches
            readings.append(ReadingRecord(position, False, False))
            continue
        given, family = binding.inputs[name], guards[position].family
        as_stored = family in (Family.TENSOR, Family.COMPRESSED) and format == given.format
        ordered = choice.compiled.needs_order(name)
        is_direct = reader is None or (
            as_stored and not given.is_changed and not (ordered and given.is_unsorted)
        )
        readings.append(ReadingRecord(position, is_direct, ordered))
    lease = _UNLIMITED if choice.lease is None else choice.lease
    first = lease, choice.compiled.problem.threads
    words = packed(first, guards, axes, list(sizes.values()), sources, readings)
    readers = tuple(reader for _, reader in prepared.readers)
    step = launch.only_step if prepared.is_plain else None
    test, answer = choice.condition or (None, None)
    return words, tuple(likes), readers, step, prepared.run, test, answer


def _sizes(choice: Choice, operands: Sequence[Any], is_exact: bool) -> dict[int, SizeRecord]:
    """Return the range for each distinct extent of the operands.

    Axes that are equally long now must be so in later calls. Every index that they share then has one
    extent, so the guard need not know which axes those are.
    """
    binding = choice.binding
    ranges: dict[int, list[Range]] = {int(extent): [] for x in operands for extent in x.shape}
    # The strides of a view or a copy that is made for each call depend on its extents.
    is_exact |= any(given.is_changed and given.strides for given in binding.inputs.values())
    is_exact |= any(extent > 1 and extent not in ranges for extent in binding.extents.values())
    may_grow = not is_exact and _counts_fit(choice)
    for index, extent in binding.extents.items():
        if extent in ranges and not is_exact:
            least, most = choice.extents[index]
            ranges[extent].append((least, most if may_grow else extent))
    return {extent: SizeRecord(*_common(each or [(extent, extent)])) for extent, each in ranges.items()}


def _counts_fit(choice: Choice) -> bool:
    """Tell whether the kernel's dtype holds the program's coordinates and counts at the largest extents."""
    program, dtype = choice.binding.written, choice.binding.kernel_dtype
    largest = Extents({index: most for index, (_, most) in choice.extents.items()})
    tensors = {*program.operands, *(formula.result.name for formula in program.definitions)}
    return (
        dtypes_for(program, dict.fromkeys(program.operands, dtype), largest, tensors, Options(), None).kernel
        == dtype
    )


def _common(ranges: Sequence[Range]) -> Range:
    return max(least for least, _ in ranges), min(most for _, most in ranges)


def _guard(x: Any, entries: Range) -> tuple[Any, GuardRecord, Sequence[int]]:
    """Return what an operand's successors must be like, and the order in which its modes are stored."""
    ndim = len(x.shape)
    if isinstance(x, np.ndarray):
        format, is_contiguous = dense_layout(x)
        # A copy in place of a misaligned array would serve an aligned one too, but slowly: none fits.
        like = type(x) if x.flags.aligned else None, x.dtype, None
        return like, GuardRecord(Family.DENSE, ndim, not is_contiguous, 0, x.size > 0), format.order
    if isinstance(x, Tensor):
        guard = GuardRecord(Family.TENSOR, ndim, False, *entries)
        return (type(x), x.dtype, x.format), guard, x.format.order
    if is_compressed(x):
        guard = GuardRecord(Family.COMPRESSED, ndim, False, *entries)
        return (type(x), x.dtype, x.indices.dtype), guard, (0, 1) if x.format == "csr" else (1, 0)
    guard = GuardRecord(Family.LOOSE, ndim, False, *entries)
    return (type(x), x.dtype, partial(_entries_if, _kind_of(x))), guard, range(ndim)


def _kind_of(x: Listed) -> tuple[Any, ...]:
    return x.dtype, x.family, x.entries.format


def _entries_if(kind: tuple[Any, ...], x: Listed) -> int:
    return x.nnz if _kind_of(x) == kind else -1
