"""What one traced call fused and what it did not: the text of `explain`, and the refusals of `strict`."""

from __future__ import annotations

import re
import sys
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from textwrap import indent
from types import FrameType
from typing import Any

from sparseauto.errors import NotFusedError
from sparseauto.tracing.forms import Sort
from sparseauto.tracing.fused import FusedProgram
from sparseauto.tracing.operations import Translated


class Journal:
    """Collects the events of a call. `names` gives the name of each array argument by its `id`."""

    def __init__(self, names: Mapping[int, str], is_strict: bool) -> None:
        self._names, self._is_strict = names, is_strict
        self._programs = Counter[tuple[str, str | None]]()
        self._texts: dict[FusedProgram, str] = {}
        self._outside = Counter[str]()

    def note(self, what: str, reason: str) -> None:
        """Note an operation that has no formula, or refuse it if the call is strict."""
        event = f"{_place()}{what}: {reason}"
        if self._is_strict:
            raise NotFusedError(f"{event}; move it out of the function, or leave out strict=True")
        self._outside[event] += 1

    def leave(self, operations: Sequence[Translated]) -> None:
        """Note operations that have a formula, but are not worth a place in a program."""
        for operation in operations:
            shapes = " and ".join(str(form.shape) for form in operation.arguments)
            self._outside[
                f"{operation.operation.name} of {shapes}: the library's own product is as fast"
            ] += 1

    def ran(self, program: FusedProgram, values: Sequence[Any], objection: str | None) -> None:
        """Note a program, and why NumPy and SciPy ran in its place if they did."""
        if self._is_strict:
            return
        names = [self._names.get(id(x), f"x{position}") for position, x in enumerate(values)]
        text = re.sub(r"\bx(\d+)\(", lambda found: f"{names[int(found[1])]}(", program.text)
        for name, x, form in zip(names, values, program.forms, strict=True):
            if form.sort is Sort.NUMBER:
                text = re.sub(rf"\b{name}\(\)", str(x), text)
            elif id(x) not in self._names:
                text += f"\n# {name}: {type(x).__name__} of shape {x.shape}"
        self._texts.setdefault(program, text)  # the numbers may change in a loop
        self._programs[self._texts[program], objection] += 1

    def __str__(self) -> str:
        parts = []
        for number, ((text, objection), count) in enumerate(self._programs.items(), 1):
            fate = f"left to NumPy and SciPy, since {objection}" if objection else "fused"
            parts.append(f"Program {number}{_times(count)}, {fate}:\n{indent(text, '    ')}")
        events = [f"    {event}{_times(count)}" for event, count in self._outside.items()]
        outside = (
            "\n".join(["Outside the programs:", *events]) if events else "Nothing ran outside the programs."
        )
        return "\n\n".join([*(parts or ["No program was found."]), outside])


def _times(count: int) -> str:
    return f" ({count} times)" if count > 1 else ""


def _place() -> str:
    """Name the line of the traced function that is running."""
    frame: FrameType | None = sys._getframe()
    while frame and frame.f_globals.get("__package__") == __package__:
        frame = frame.f_back
    return f"{Path(frame.f_code.co_filename).name}, line {frame.f_lineno}: " if frame else ""
