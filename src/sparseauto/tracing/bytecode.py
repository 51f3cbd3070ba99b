"""CPython's bytecode as a list of instructions that can be edited, and turned into a code object again."""

from __future__ import annotations

import dis
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, groupby
from types import CodeType
from typing import Any, NamedTuple

_JUMPS = frozenset(dis.hasjrel)
_ENDS = ("RETURN_VALUE", "RETURN_CONST", "RAISE_VARARGS", "RERAISE", "JUMP_FORWARD", "JUMP_BACKWARD")
# Newer versions join two accesses to local variables, or borrow the reference that a variable holds.
_ACCESSES = {
    "LOAD_FAST_BORROW": ("LOAD_FAST",),
    "LOAD_FAST_LOAD_FAST": ("LOAD_FAST", "LOAD_FAST"),
    "LOAD_FAST_BORROW_LOAD_FAST_BORROW": ("LOAD_FAST", "LOAD_FAST"),
    "STORE_FAST_LOAD_FAST": ("STORE_FAST", "LOAD_FAST"),
    "STORE_FAST_STORE_FAST": ("STORE_FAST", "STORE_FAST"),
}
LOADS = ("LOAD_FAST", "LOAD_FAST_CHECK")


class Handler(NamedTuple):
    """Where an exception goes, and the exception table's word for the depth of the stack there."""

    target: int
    depth: int


@dataclass(frozen=True, slots=True)
class Instruction:
    """One instruction. A `target` is a position in the list that `decode` returned."""

    name: str
    argument: int = 0
    meaning: Any = None  # the name, constant or operator that the argument stands for
    caches: int = 0  # the code units after it, which the interpreter keeps for itself
    target: int | None = None
    handler: Handler | None = None
    line: int | None = None


def decode(code: CodeType) -> list[Instruction]:
    """Return the instructions of `code`, with prefixes folded in and joined accesses taken apart."""
    listing = list(dis.get_instructions(code))
    ends = [following.offset for following in listing[1:]] + [len(code.co_code)]
    counts = [0 if x.opname == "EXTENDED_ARG" else len(_ACCESSES.get(x.opname, "1")) for x in listing]
    position = dict(zip((x.offset for x in listing), accumulate(counts, initial=0), strict=False))
    handlers = {
        offset: Handler(position[entry.target], entry.depth << 1 | entry.lasti)
        for entry in dis.Bytecode(code).exception_entries  # type: ignore[attr-defined]
        for offset in range(entry.start, entry.end, 2)
    }
    instructions = []
    for x, end, count in zip(listing, ends, counts, strict=True):
        argument, handler, line = x.arg or 0, handlers.get(x.offset), x.positions and x.positions.lineno
        if x.opname in _ACCESSES:
            for name, part in zip(
                _ACCESSES[x.opname], divmod(argument, 16) if count == 2 else [argument], strict=True
            ):
                instructions.append(Instruction(name, part, handler=handler, line=line or None))
        elif count:
            target = position[x.argval] if x.opcode in _JUMPS else None
            meaning = x.argrepr if x.opname == "BINARY_OP" else x.argval
            caches = (end - x.offset) // 2 - 1
            instructions.append(
                Instruction(x.opname, argument, meaning, caches, target, handler, line or None)
            )
    return instructions


def last_reads(instructions: Sequence[Instruction]) -> set[int]:
    """Return the positions that read a local variable whose value no later instruction can read."""
    live = [0] * (len(instructions) + 1)  # before each position, a bit for each variable that may be read

    def live_after(position: int) -> int:
        x = instructions[position]
        found = 0 if x.name in _ENDS else live[position + 1]
        found |= 0 if x.target is None else live[x.target]
        return found | (0 if x.handler is None else live[x.handler.target])

    before = None
    while live != before:
        before = live.copy()
        for position, x in reversed(list(enumerate(instructions))):
            live[position] = live_after(position)
            if x.name == "STORE_FAST":
                live[position] &= ~(1 << x.argument)
            elif x.name.startswith("LOAD_FAST"):
                live[position] |= 1 << x.argument
    return {p for p, x in enumerate(instructions) if x.name in LOADS and not live_after(p) >> x.argument & 1}


def encode(
    code: CodeType,
    originals: Sequence[Instruction],
    replacements: Sequence[Sequence[Instruction]],
    **changes: Any,
) -> CodeType:
    """Return `code` with each original instruction replaced by several, on its line and under its handler."""
    sizes = [sum(_prefixes(x) + 1 + x.caches for x in run) for run in replacements]
    starts = list(accumulate(sizes, initial=0))
    units = bytearray()
    for x in (x for run in replacements for x in run):
        end = len(units) // 2 + _prefixes(x) + 1 + x.caches
        argument = x.argument if x.target is None else abs(starts[x.target] - end)
        *high, low = argument.to_bytes(_prefixes(x) + 1, "big")
        for byte in high:
            units += bytes([dis.EXTENDED_ARG, byte])
        units += bytes([dis.opmap[x.name], low]) + bytes(2 * x.caches)
    return code.replace(
        co_code=bytes(units),
        co_linetable=bytes(_line_table(originals, sizes, code.co_firstlineno)),
        co_exceptiontable=bytes(_exception_table(originals, starts)),
        **changes,
    )


def _prefixes(x: Instruction) -> int:
    # Every jump gets room for a long distance, so that no size depends on another.
    return 2 if x.target is not None else max(x.argument.bit_length() - 1, 0) // 8


def _line_table(originals: Sequence[Instruction], sizes: Sequence[int], line: int) -> Iterator[int]:
    """Yield the entries of CPython's location table, of the kinds "no location" and "line only"."""
    for x, size in zip(originals, sizes, strict=True):
        for length in (min(left, 8) for left in range(size, 0, -8)):
            yield 0x80 | (15 if x.line is None else 13) << 3 | length - 1
            if x.line is not None:
                *first, last = reversed(_sextets(abs(x.line - line) << 1 | (x.line < line)))
                yield from (*(0x40 | part for part in first), last)
                line = x.line


def _exception_table(originals: Sequence[Instruction], starts: Sequence[int]) -> Iterator[int]:
    for handler, run in groupby(range(len(originals)), lambda position: originals[position].handler):
        if handler is not None:
            covered = list(run)
            start, end = starts[covered[0]], starts[covered[-1] + 1]
            entry = []
            for number in start, end - start, starts[handler.target], handler.depth:
                *first, last = _sextets(number)
                entry += [*(0x40 | part for part in first), last]
            yield from (0x80 | entry[0], *entry[1:])


def _sextets(number: int) -> list[int]:
    """Return the digits of `number` in base 64, the highest first."""
    return [number >> shift & 63 for shift in reversed(range(0, number.bit_length() or 1, 6))]
