"""A table of cells, with the rules that work out its sizes and addresses at the time of a call."""

from __future__ import annotations

import operator
from collections.abc import Callable, Hashable, Iterable, Mapping
from functools import reduce

from sparseauto.runtime.structs import LINE, Cell, LaunchRecord, Number, Operation, Rule

# What `sa_apply` in native/launch.c computes, for the sizes that are wanted before any call.
_MEANINGS: dict[Operation, Callable[[int, int], int]] = {
    Operation.COPY: lambda a, _: a,
    Operation.PLUS: operator.add,
    Operation.TIMES: operator.mul,
    Operation.LARGER: max,
    Operation.AFTER: lambda a, b: a + -(-b // LINE) * LINE + LINE if b else a,
    Operation.UNLESS_ALIGNED: lambda a, b: b if a % LINE else 0,
}
_TOO_LARGE = 2**56
WORKSPACE, WORKSPACE_BYTES = (Cell(LaunchRecord._fields.index(f)) for f in ("workspace", "workspace_bytes"))


class CellTable:
    """Builds the cells that every call starts from. A cell holds a number or the name of a C function.

    The rules in `sizing` run once the caller has entered what is `given`, and those in `placing` once it
    has also allocated memory.
    """

    def __init__(self, expected: Callable[[Hashable], int]) -> None:
        self.cells: list[int | str] = [0] * len(LaunchRecord._fields)
        self.given: dict[Hashable, Cell] = {}
        self.sizing: list[Rule] = []
        self.placing: list[Rule] = []
        self._expected = expected
        self._likely: dict[Cell, int] = {}
        self._known: dict[Hashable, Cell] = {}

    def cell(self, value: int = 0) -> Cell:
        """Return a new cell."""
        self.cells.append(value)
        return Cell(len(self.cells) - 1)

    def entered(self, key: Hashable) -> Cell:
        """Return the cell in which the caller enters the number or the address that `key` stands for."""
        if key not in self.given:
            self.given[key] = cell = self.cell()
            self._likely[cell] = self._expected(key)
        return self.given[key]

    def size(self, operation: Operation, a: Number, b: Number) -> Number:
        """Return the result of an operation on sizes, which is worked out now if both are known."""
        value = _MEANINGS[operation](self.likely(a), self.likely(b))
        if not isinstance(a, Cell) and not isinstance(b, Cell):
            return min(value, _TOO_LARGE)
        cell = self._rule(self.sizing, operation, a, b)
        self._likely[cell] = value
        return cell

    def times(self, *factors: Number) -> Number:
        if 0 in factors:
            return 0
        left = [factor for factor in factors if factor != 1] or [1]
        return reduce(lambda a, b: self.size(Operation.TIMES, a, b), left)

    def after(self, offset: Number, size: Number) -> Number:
        """Return the first free offset after `size` bytes at `offset`."""
        return self.size(Operation.AFTER, offset, size) if size != 0 else offset

    def largest(self, sizes: Iterable[Number]) -> Number:
        left = [size for size in dict.fromkeys(sizes) if size != 0] or [0]
        return reduce(lambda a, b: self.size(Operation.LARGER, a, b), left)

    def address(self, operation: Operation, a: Number, b: Number) -> Cell:
        """Return the result of an operation on addresses."""
        return self._rule(self.placing, operation, a, b)

    def in_workspace(self, offset: Number) -> Cell:
        return self.address(Operation.PLUS, WORKSPACE, offset) if offset != 0 else WORKSPACE

    def likely(self, number: Number) -> int:
        """Return what a size comes to for the operands that were planned for."""
        return self._likely[number] if isinstance(number, Cell) else number

    def records(self, records: Iterable[Iterable[Number | str]]) -> int:
        """Append records one after another, and return the number of their first cell."""
        values = [value for record in records for value in record]
        first = len(self.cells)
        self.cells += [0 if isinstance(value, Cell) else value for value in values]
        self.placing += [
            Rule(Operation.COPY, number, value.number, 0)
            for number, value in enumerate(values, first)
            if isinstance(value, Cell)
        ]
        return first

    def close(self, workspace_bytes: Number, passes: int, pass_count: int) -> None:
        """Fill in the first record."""
        self.sizing.append(Rule(Operation.COPY, WORKSPACE_BYTES.number, self.held(workspace_bytes).number, 0))
        self.cells[: len(LaunchRecord._fields)] = LaunchRecord(0, 0, passes, pass_count)  # type: ignore[assignment]

    def held(self, number: Number) -> Cell:
        """Return a cell that holds `number`."""
        if isinstance(number, Cell):
            return number
        if number not in self._known:
            self._known[number] = self.cell(number)
        return self._known[number]

    def sizes(self, given: Mapping[Hashable, int]) -> list[int]:
        """Return the cells as the sizing rules leave them. What `given` lacks is as it was planned."""
        cells = [0 if isinstance(value, str) else value for value in self.cells]
        for key, cell in self.given.items():
            cells[cell.number] = given.get(key, self._likely[cell])
        for operation, to, a, b in self.sizing:
            cells[to] = _MEANINGS[operation](cells[a], cells[b])
        return cells

    def _rule(self, rules: list[Rule], operation: Operation, a: Number, b: Number) -> Cell:
        key = operation, a, b, rules is self.sizing
        if key not in self._known:
            self._known[key] = cell = self.cell()
            rules.append(Rule(operation, cell.number, self.held(a).number, self.held(b).number))
        return self._known[key]
