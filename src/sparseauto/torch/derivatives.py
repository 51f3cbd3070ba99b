"""Programs for gradients, with the record of how each came from the text that the user wrote.

An operator's arguments can hold only plain text. So a traced graph carries that record, and the program is
derived again where the graph runs.
"""

from __future__ import annotations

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


_known = Recent[Differentiated](256)


def differentiated(program: Derived, question: Question) -> Differentiated:
    """Return the derivative of a program. One serves all sizes of the same magnitude."""
    shapes, entries, *rest = question
    magnitudes = [tuple(map(int.bit_length, shape)) for shape in shapes]
    key = program, *magnitudes, *[count and count.bit_length() for count in entries], *rest
    return _known.get(key) or _known.keep(key, Differentiated(program, question))


def derived_again(written: str, steps: list[Any]) -> Derived:
    """Return the program for steps that went through JSON."""
    program = Derived(written, written)
    for (shapes, entries, wanted, *rest), seeded in steps:
        question = Question(tuple(map(tuple, shapes)), tuple(entries), tuple(wanted), *rest)
        derivative = Differentiated(program, question)
        program = derivative.forward if seeded is None else derivative.backward(tuple(seeded))[0]
    return program
