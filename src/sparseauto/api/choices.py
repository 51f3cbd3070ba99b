"""Which compiled schedule serves a call: one from earlier, one from disk, or a new one.

Calls that differ only in their sizes share a history. While sizes repeat, each new size gets a search of its
own and a kernel with its widths compiled in. Once they stop repeating, a stand-in serves: a schedule that was
chosen for sizes nearby, with a kernel that takes the changing widths as arguments. A size then gets its own
kernel only when it has proved stable, or has run long enough to pay for one.

Warm calls do not come here. A lease brings one back now and then, and those visits are the sample from which
stability is judged. Only predicted times are used, so a program makes the same choices on every run.
"""

from __future__ import annotations

import re
import time
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

from sparseauto.api import records
from sparseauto.api.binding import Binding
from sparseauto.api.compiled import Compiled
from sparseauto.api.facts import Widths
from sparseauto.api.options import Options
from sparseauto.api.recent import Recent
from sparseauto.api.traits import Condition
from sparseauto.ir.slices import NARROW
from sparseauto.notation.nodes import unprimed
from sparseauto.notation.text import show
from sparseauto.reporting import Repeats, headline, logger, progress
from sparseauto.runtime import library

_PATIENCE = 3  # sizes in a row that get their own search without being seen again
_TRIAL = 2  # calls after which a new choice comes back, to show whether its sizes repeat
_STABLE = 3  # visits in a row with one size
_WORTH = 1.0  # seconds in a stand-in, after which a kernel of its own would have paid
# A visit takes a millisecond or two, so leases grow quickly to where that is a small share of the time.
_LEASE_GROWTH, _LONGEST_LEASE, _LEASE_SECONDS = 8, 2048, 0.05
# How far sizes may lie from those that a schedule was chosen for: as factors below and above.
_SAME, _NEARBY = (1.3, 1.3), (4.0, 4.0)
_NEARBY_OR_SMALLER = (32.0, 4.0)  # What is brief at its own sizes cannot lose much at smaller ones.
_BRIEF = 0.002  # seconds
_MOST_KNOWN = 64
_QUICK = 1.0  # seconds for which a first call shows no progress
_NUMBER = re.compile(r"-?\b\d[\d.]*(e[-+]?\d+)?")
_WIDE = 2**31 - 1  # from this size on, kernels have 64-bit indices

Range = tuple[int, int]  # both ends included
Reach = tuple[float, float]
Make = Callable[[Widths], Compiled]  # searches for the call at hand, and compiles these widths in


class Choice(NamedTuple):
    """The code for a call, and the later calls that may use it without asking again."""

    binding: Binding
    compiled: Compiled
    extents: Mapping[str, Range]  # for each index
    entries: Mapping[str, Range]  # for each input
    lease: int | None  # the most calls, if there is a limit
    condition: Condition | None = None  # on the contents of the operands


@dataclass(slots=True)
class _Known:
    binding: Binding  # the one that it was chosen for
    compiled: Compiled

    def offered(self, binding: Binding, reach: Reach, lease: int | None) -> Choice | None:
        """Return this as the choice for `binding`, if it fits and every size is within reach."""
        own = self.binding
        if reach is _NEARBY and self.compiled.prediction.seconds < _BRIEF:
            reach = _NEARBY_OR_SMALLER
        extents = {index: _around(extent, reach) for index, extent in own.extents.items()}
        extents |= {index: (width, width) for index, width in own.widths}
        for index in map(unprimed, self.compiled.spec.narrow):
            extents[index] = extents[index][0], min(extents[index][1], NARROW - 1)
        entries = {name: _around(given.entries, reach) for name, given in own.inputs.items()}
        ranges = zip([*extents.values(), *entries.values()], _sizes(binding), strict=True)
        if not all(least <= size <= most for (least, most), size in ranges):
            return None
        binding = replace(binding, widths=own.widths)
        if self.compiled.temporary_bytes(binding) > self.compiled.problem.memory_limit:
            return None
        return Choice(binding, self.compiled, extents, entries, lease)


class _History:
    """The calls of one expression on operands of one kind. Threads share it; a race only repeats work."""

    def __init__(self) -> None:
        self.known: list[_Known] = []  # newest first
        self.fleeting = 0  # how many of the newest were made since sizes last repeated
        self.spent = Recent[float](256)  # seconds in stand-ins, by family
        self.last: Hashable = None
        self.streak = self.lease = 0

    def own(self, binding: Binding) -> Choice | None:
        """Return a choice that was made for these widths and about these sizes."""
        for known in self.known:
            if known.binding.widths == binding.widths and (choice := known.offered(binding, _SAME, None)):
                if _sizes(known.binding) == _sizes(binding):
                    self.fleeting = 0
                return choice
        return None

    def add(self, binding: Binding, compiled: Compiled) -> _Known:
        known = _Known(binding, compiled)
        self.known = [known, *self.known[: _MOST_KNOWN - 1]]
        return known

    def has_earned(self, binding: Binding) -> bool:
        """Count a visit that a stand-in could serve, and tell whether its sizes now deserve their own."""
        # New widths gain much from a kernel of their own, whatever the other sizes. Those gain little.
        is_new = all(known.binding.widths != binding.widths for known in self.known)
        sizes = binding.widths if is_new else _sizes(binding)
        self.streak = self.streak + 1 if sizes == self.last else 1
        self.lease = 1 if self.streak > 1 else min(_LEASE_GROWTH * (self.lease or 1), _LONGEST_LEASE)
        self.last = sizes
        return self.streak >= _STABLE or self.spent.get(family_of(binding), 0.0) >= _WORTH

    def stand_in(self, binding: Binding, obtain: Callable[[Binding], Compiled]) -> Choice:
        """Return a choice for sizes nearby. If there is none, make one without the widths that change."""
        choice = next(filter(None, (known.offered(binding, _NEARBY, 1) for known in self.known)), None)
        if choice is None:
            recent = [known.binding.widths for known in self.known[:_PATIENCE]]
            steady = tuple(width for width in binding.widths if all(width in widths for widths in recent))
            general = replace(binding, widths=steady)
            choice = _offer(self.add(general, obtain(general)), _NEARBY, 1)
        seconds = choice.compiled.prediction.seconds
        lease = max(1, min(self.lease, int(_LEASE_SECONDS / max(seconds, 1e-9))))
        family = family_of(binding)
        self.spent.keep(family, self.spent.get(family, 0.0) + lease * seconds)
        return choice._replace(lease=lease)


_histories = Recent[_History](256)
_compilations = Repeats(12)


def for_call(binding: Binding, options: Options, make: Make) -> Choice:
    """Return the choice for one call of many. `make` is asked only if no cache has an answer."""
    history = _history(binding, options)
    if choice := history.own(binding):
        return choice
    if history.fleeting >= _PATIENCE and not history.has_earned(binding):
        return history.stand_in(binding, lambda general: _obtained(general, options, make))
    history.fleeting += 1
    return _offer(history.add(binding, _obtained(binding, options, make)), _SAME, _TRIAL)


def for_plan(binding: Binding, options: Options, make: Make) -> Compiled:
    """Return the best schedule for these very widths, never a stand-in."""
    history = _history(binding, options)
    if choice := history.own(binding):
        return choice.compiled
    return history.add(binding, _obtained(binding, options, make)).compiled


def tuned(binding: Binding, options: Options, make: Make) -> Compiled:
    """Return the schedule that timing found for these exact sizes, in this process or an earlier one."""
    return _obtained(binding, options, make, ("tuned", _sizes(binding)))


def for_family(binding: Binding, compiled: Compiled) -> Choice:
    """Return `compiled` as the choice for all sizes in the same powers of two as those of `binding`."""
    return _offer(_Known(binding, compiled), (1.0, 1.0), None)


def forget() -> None:
    """Drop every choice that is held in memory."""
    _histories.clear()


def family_of(binding: Binding) -> Hashable:
    """Return a key that is equal for bindings with the same widths, and sizes in the same powers of two."""
    return _signature(binding), binding.widths, tuple(size.bit_length() for size in _sizes(binding))


def _signature(binding: Binding) -> Hashable:
    """Return all that decides the schedule and the C text, except for sizes."""
    inputs = tuple(
        (replace(given, entries=0, strides=None), given.strides is None, given.is_scattered)
        for given in binding.inputs.values()
    )
    kinds = tuple(result.is_sparse for result in binding.results)
    return binding.expression, binding.kernel_dtype, kinds, inputs, tuple(binding.extents)


def _sizes(binding: Binding) -> tuple[int, ...]:
    return *binding.extents.values(), *(given.entries for given in binding.inputs.values())


def _history(binding: Binding, options: Options) -> _History:
    key = _signature(binding), options.thread_count, options.memory_limit
    return _histories.get(key) or _histories.keep(key, _History())


def _obtained(binding: Binding, options: Options, make: Make, label: Hashable = None) -> Compiled:
    """Return the record on disk, or else make it."""
    question = family_of(binding), options.thread_count, options.memory_limit, label
    start, compiled = time.perf_counter(), records.find(question)
    if compiled and compiled.temporary_bytes(binding) <= compiled.problem.memory_limit:
        elapsed = 1e3 * (time.perf_counter() - start)
        logger.info("found the schedule of %s on disk in %.1f ms", headline(show(binding.written)), elapsed)
        return compiled
    builds = library.builds
    with progress("sparseauto is searching and compiling", _QUICK):
        records.save(question, compiled := make(binding.widths))
    if library.builds > builds:
        _count_compilation(binding)
    return compiled


def _count_compilation(binding: Binding) -> None:
    """Warn if kernels keep being compiled that differ only in their widths or constants."""
    text = show(binding.written)
    _compilations.count(
        (_NUMBER.sub("", text), binding.kernel_dtype, tuple(x.format for x in binding.inputs.values())),
        lambda: (
            f"sparseauto has now compiled {_compilations.limit} kernels for calls like {headline(text)}. "
            "If a number in the formula changes, pass it as an operand. If widths change, pad them to a few "
            "sizes, or call einsum or evaluate, which share one kernel among widths that do not repeat"
        ),
    )


def _offer(known: _Known, reach: Reach, lease: int | None) -> Choice:
    choice = known.offered(known.binding, reach, lease)
    assert choice, "a choice fits the call that it was made for"
    return choice


def _around(size: int, reach: Reach) -> Range:
    """Return the power of two around `size`, widened to `reach`. 0 and 1 stand alone."""
    if size < 2:
        return size, size
    power = 1 << (size.bit_length() - 1)
    least, most = max(2, min(power, int(size / reach[0]))), max(2 * power - 1, int(size * reach[1]))
    return (least, min(most, _WIDE - 1)) if size < _WIDE else (max(least, _WIDE), min(most, 2**63 - 1))
