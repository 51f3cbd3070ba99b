"""Programs for gradients, with the record of how each came from the text that the user wrote.

An operator's arguments can hold only plain text. So a traced graph carries that record, and the program is
derived again where the graph runs.
"""

from __future__ import annotations

import math
from itertools import chain
from typing import Any, NamedTuple

from sparseauto.api.recent import Recent
from sparseauto.gradients import Backward, differentiate
from sparseauto.notation import parse


class Question(NamedTuple):
    """The arguments of `differentiate`, after the text."""

    shapes: tuple[tuple[int, ...], ...]
    entries: tuple[int | None, ...]
    wanted: tuple[bool, ...]
    tiny: float | None
    room: int | None


Seeded = tuple[bool, ...]


class Derived(NamedTuple):
    """The text that `steps` make of `written`. A step without seeds gives a forward program."""

    text: str
    written: str
    steps: tuple[tuple[Question, Seeded | None], ...] = ()


class Differentiated:
    """The forward program that saves what gradients need, and the backward programs."""

    def __init__(self, program: Derived, question: Question) -> None:
        self._program, self._question = program, question
        self._derivative = derivative = differentiate(program.text, *question)
        self._backwards: dict[Seeded, tuple[Derived, Backward]] = {}
        self.forward = self._derived(derivative.forward, None)
        self.results: int = derivative.results
        saves = derivative.forward != program.text
        self.saved = len(parse(derivative.forward).results) - self.results if saves else 0
        self.wanted = question.wanted
        self.operands, self.outputs = (
            sorted(source.number for source in derivative.needs if source.kind == kind)
            for kind in ("operand", "output")
        )

    def backward(self, seeded: Seeded) -> tuple[Derived, Backward]:
        """Return the program for these seeds, and the description of its operands and results."""
        if seeded not in self._backwards:
            backward = self._derivative.backward(seeded)
            self._backwards[seeded] = self._derived(backward.text, seeded), backward
        return self._backwards[seeded]

    def _derived(self, text: str, seeded: Seeded | None) -> Derived:
        return Derived(text, self._program.written, (*self._program.steps, (self._question, seeded)))


_LONG, _NEARBY = 256, 4  # From this size on, one derivative serves sizes within this factor.
_MOST_OF_A_KIND = 16
_known = Recent[list[tuple[list[int], Differentiated]]](256)


def differentiated(program: Derived, question: Question) -> Differentiated:
    """Return the derivative of a program. One serves all sizes of about the same magnitude."""
    shapes, entries, *rest = question
    sizes = [*chain(*shapes), *filter(None, entries)]
    least = _LONG if question.room is None else math.inf
    kinds = [count and 1 for count in entries]
    key = program, *map(len, shapes), *kinds, *[size >= least or -size.bit_length() for size in sizes], *rest
    alike = _known.get(key, [])
    for known, derivative in alike:
        if all(a <= _NEARBY * b and b <= _NEARBY * a for a, b in zip(sizes, known, strict=True)):
            return derivative
    derivative = Differentiated(program, question)
    _known.keep(key, [*alike[1 - _MOST_OF_A_KIND :], (sizes, derivative)])
    return derivative


def derived_again(written: str, steps: list[Any]) -> Derived:
    """Return the program for steps that went through JSON."""
    program = Derived(written, written)
    for (shapes, entries, wanted, *rest), seeded in steps:
        question = Question(tuple(map(tuple, shapes)), tuple(entries), tuple(wanted), *rest)
        derivative = Differentiated(program, question)
        program = derivative.forward if seeded is None else derivative.backward(tuple(seeded))[0]
    return program
