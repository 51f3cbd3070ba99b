"""The operations of one call that are put off, and the moments at which they are carried out."""

from __future__ import annotations

import weakref
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from sparseauto.errors import Error
from sparseauto.tracing.catalogue import Primitive
from sparseauto.tracing.forms import ARRAY_CLASSES, SPARSE_CLASSES, form_of
from sparseauto.tracing.fused import FusedProgram
from sparseauto.tracing.journal import Journal
from sparseauto.tracing.operations import Translated, translated
from sparseauto.tracing.partitioning import Vertex, grouped
from sparseauto.tracing.savings import TRACING
from sparseauto.tracing.translation import Role

_MOST_WAITING = 48  # operations; it bounds the time that a program takes to compile
_MOST_POSTPONED = 16
_QUIET = {"ignore", "warn"}


class Deferred:
    """An operation that waits, with arrays, numbers or other such operations as its arguments."""

    __slots__ = ("arguments", "is_viewed", "operation", "value")

    def __init__(self, operation: Translated, arguments: list[Any]) -> None:
        self.operation, self.arguments = operation, arguments
        self.value: Any = None
        self.is_viewed = False

    def computed(self) -> Any:
        """Return the value. Unless a program has delivered it, NumPy or SciPy computes it."""
        if self.value is None:
            self.deliver(
                self.operation.run([x.computed() if type(x) is Deferred else x for x in self.arguments])
            )
        return self.value

    @property
    def is_view_of_array(self) -> bool:
        if self.value is not None or self.operation.formula.role is not Role.VIEW:
            return False
        base = self.arguments[0]
        return type(base) is not Deferred or base.value is not None or base.is_view_of_array

    def deliver(self, value: Any) -> None:
        self.value, self.arguments = value, []


class Pending:
    """Stands for a result in the traced function. While one is alive, the function may still ask for it."""

    __slots__ = ("__weakref__", "deferred")

    def __init__(self, deferred: Deferred) -> None:
        self.deferred = deferred


class Trace:
    """Puts operations off until a value is needed, or until an array that they read might change."""

    def __init__(self, package: str, journal: Journal | None) -> None:
        self.package = package  # whose functions are traced wherever it is installed
        self.journal = journal
        self.waiting: list[weakref.ref[Pending]] = []
        self.gain = 0.0  # the nanoseconds that programs have saved, less those that tracing has cost
        self.rounds = 0  # of loops
        self.may_branch = False  # whether another call could take another way through the code
        self._is_quiet: bool | None = None
        self._copies: dict[int, Any] = {}  # by id: the arrays that only postponed operations know

    def record(
        self, operation: Primitive, values: Sequence[Any], keywords: tuple[str, ...] = ()
    ) -> Pending | str:
        """Put an operation off, or return the reason why it must run now."""
        self.gain -= TRACING
        if operation.translate is None:
            return "it has no formula"
        if self._is_quiet is None:
            self._is_quiet = _QUIET.issuperset(np.geterr().values())
        if not self._is_quiet:
            return "numpy.errstate asks for floating-point errors"
        if len(self.waiting) >= _MOST_WAITING:
            self.settle()
        arguments, forms = [], []
        for x in values:
            if type(x) is Pending:
                x = x.deferred
                if x.value is None:
                    arguments.append(x)
                    forms.append(x.operation.result)
                    continue
                x = x.value
            if (form := form_of(x, operation.is_exact)) is None:
                return f"no program reads such a {type(x).__name__}"
            arguments.append(x)
            forms.append(form)
        found = translated(operation, keywords, *forms)
        if isinstance(found, str):
            return found
        if type(arguments[0]) is Deferred and found.formula.role is Role.VIEW:
            arguments[0].is_viewed = True
        pending = Pending(Deferred(found, arguments))
        self.waiting.append(weakref.ref(pending))
        return pending

    def redefine(self, x: Pending, operation: Primitive, y: Any) -> bool:
        """Update `x` in place by defining it anew, if its array does not exist yet and no view shares it."""
        before = x.deferred
        if before.value is not None or before.is_viewed or before.operation.formula.role is Role.VIEW:
            return False
        found = self.record(operation, (x, y))
        if isinstance(found, str) or before.value is not None:
            return False
        old, new = before.operation.result, found.deferred.operation.result
        if (new.cls, new.dtype, new.shape) != (old.cls, old.dtype, old.shape):
            return False
        x.deferred = found.deferred
        return True

    def real(self, values: Sequence[Any]) -> Sequence[Any]:
        """Return `values` with arrays in place of the pending ones."""
        if Pending not in map(type, values):
            return values
        needed = [x.deferred for x in values if type(x) is Pending and x.deferred.value is None]
        if needed:
            self.settle(needed)
        return [x.deferred.value if type(x) is Pending else x for x in values]

    def barrier(self, values: Sequence[Any] = ()) -> Sequence[Any]:
        """Do as `real` does, and make it safe to run code that may change any array."""
        self._is_quiet = None
        values = self.real(values)
        if self.waiting:
            postponed = self.settle()
            for deferred in postponed:
                if deferred.is_view_of_array:
                    deferred.computed()  # it must follow that array's changes
            for deferred in postponed:
                self._copy_operands(deferred)
        return values

    def settle(self, needed: Sequence[Deferred] = ()) -> list[Deferred]:
        """Compute `needed` and what else the function still holds, so that they share their passes.

        A value such as `U @ V.T` goes on waiting for the mask that may come. Return those that do.
        """
        wanted, postponed, waiting = list(needed), [], []
        for reference in self.waiting:
            pending = reference()
            if (
                pending is not None
                and (deferred := pending.deferred).value is None
                and deferred not in needed
            ):
                form = deferred.operation.result
                if form.is_expanding and form.operations <= _MOST_POSTPONED:
                    postponed.append(deferred)
                    waiting.append(reference)
                else:
                    wanted.append(deferred)
        if not 0 < len(postponed) < _MOST_POSTPONED:
            wanted, postponed, waiting, self._copies = wanted + postponed, [], [], {}
        if wanted:
            self._compute(wanted)
        self.waiting = waiting
        return postponed

    def _copy_operands(self, deferred: Deferred) -> None:
        for place, x in enumerate(deferred.arguments):
            if type(x) is Deferred:
                if x.value is None:
                    self._copy_operands(x)
                    continue
                x = x.value
            if type(x) in ARRAY_CLASSES and id(x) not in self._copies:
                copy = deferred.arguments[place] = x.copy() if type(x) in SPARSE_CLASSES else x.copy("K")
                self._copies[id(copy)] = copy

    def _compute(self, wanted: Sequence[Deferred], is_careful: bool = False) -> None:
        graph = _Graph()
        positions = tuple([graph.add(deferred) for deferred in wanted])
        programs, left = _programs(tuple(graph.vertices), positions, is_careful)
        if self.journal:
            self.journal.leave([graph.vertices[position][0] for position in left])
        runs = [(program, graph.at(program.operands), graph.at(program.results)) for program in programs]
        del graph  # so that each intermediate array is freed after its last use
        while runs:
            if not self._run(*runs.pop(0), is_careful):
                self._compute([deferred for deferred in wanted if deferred.value is None], is_careful=True)
                return
        for deferred in wanted:
            deferred.computed()

    def _run(
        self, program: FusedProgram, operands: list[Any], results: list[Deferred], is_careful: bool
    ) -> bool:
        """Deliver a program's results, and return False if they must be computed more carefully."""
        values = [x.computed() if type(x) is Deferred else x for x in operands]
        made: Sequence[Any] | None = None
        objection = program.objection
        if objection is None:
            try:
                made = program(values, is_careful)
            except Error as error:
                objection = f"the compiler refused it ({str(error).splitlines()[0]})"
        if self.journal:
            self.journal.ran(program, values, objection)
        if objection is not None:
            return True
        self.gain += program.gain
        if made is None:
            return False
        for deferred, value in zip(results, made, strict=True):
            deferred.deliver(value)
        return True


class _Graph:
    """Numbers deferred operations and their operands, so that equal structures give equal vertices."""

    def __init__(self) -> None:
        self.vertices: list[tuple[Translated, tuple[int, ...]]] = []
        self._deferred: list[Deferred] = []
        self._values: list[Any] = []
        self._positions: dict[int, int] = {}

    def add(self, deferred: Deferred) -> int:
        """Number an operation that waits, after what it reads, and return its position."""
        known, values = self._positions, self._values
        if id(deferred) in known:
            return known[id(deferred)]
        positions = []
        for x in deferred.arguments:
            if type(x) is Deferred:
                if x.value is None:
                    positions.append(self.add(x))
                    continue
                x = x.value
            # Numbers that happen to be one object stay apart.
            position = known.setdefault(id(x), ~len(values)) if type(x) in ARRAY_CLASSES else ~len(values)
            if position == ~len(values):
                values.append(x)
            positions.append(position)
        known[id(deferred)] = position = len(self.vertices)
        self.vertices.append((deferred.operation, tuple(positions)))
        self._deferred.append(deferred)
        return position

    def at(self, positions: Sequence[int]) -> list[Any]:
        return [
            self._deferred[position] if position >= 0 else self._values[~position] for position in positions
        ]


@lru_cache(512)
def _programs(
    structure: tuple[tuple[Translated, tuple[int, ...]], ...], wanted: tuple[int, ...], is_careful: bool
) -> tuple[list[FusedProgram], list[int]]:
    vertices = [Vertex(*vertex) for vertex in structure]
    groups, left = grouped(vertices, wanted, is_careful)
    return [FusedProgram(vertices, group) for group in groups], left
