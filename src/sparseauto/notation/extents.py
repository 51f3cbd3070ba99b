"""Which indices of a program must have the same extent, and which operand gives it."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping

from sparseauto.notation.nodes import Expression, accesses, unprimed

WIDEST = 512


class Extents(dict[str, int]):
    """The extent of each index. An index that the compiler made by adding primes has that of the original."""

    def __missing__(self, index: str) -> int:
        if index == unprimed(index):
            raise KeyError(index)
        return self[unprimed(index)]


class Classes:
    """Disjoint sets of hashable things."""

    def __init__(self) -> None:
        self._parents: dict[Hashable, Hashable] = {}

    def find(self, item: Hashable) -> Hashable:
        while (parent := self._parents.get(item, item)) != item:
            self._parents[item] = self._parents.get(parent, parent)
            item = parent
        return item

    def join(self, one: Hashable, other: Hashable) -> None:
        self._parents[self.find(one)] = self.find(other)


def equal_extents(program: Expression) -> Classes:
    """Return the sets of unprimed indices that run over the same mode of one of the program's own tensors."""
    classes, made = Classes(), {formula.result.name: formula.result for formula in program.definitions}
    for formula in program.formulas if made else ():
        for access in accesses(formula.value):
            for one, other in zip(access.indices, made.get(access.name, access).indices, strict=True):
                classes.join(unprimed(one), unprimed(other))
    return classes


def long_indices(program: Expression, extents: Iterable[str]) -> set[str]:
    """Return those of `extents` that have the extent of a mode of a sparse operand."""
    classes = equal_extents(program)
    sparse = {
        classes.find(unprimed(i)) for access in program.inputs if access.is_sparse for i in access.indices
    }
    return {index for index in extents if classes.find(index) in sparse}


def widths_of(program: Expression, extents: Mapping[str, int]) -> dict[str, int]:
    """Return the short extents that no sparse operand has, such as features and heads.

    They are compiled in.
    """
    long = long_indices(program, extents)
    return {index: extent for index, extent in extents.items() if 0 < extent <= WIDEST and index not in long}


def origins(program: Expression) -> dict[str, tuple[int, int]]:
    """Return, for each unprimed index, the position of an operand and the mode of it that has its extent."""
    found: dict[str, tuple[int, int]] = {}
    for access in program.inputs:
        for mode, index in enumerate(access.indices):
            found.setdefault(unprimed(index), (program.operands.index(access.name), mode))
    classes = equal_extents(program)
    known = {classes.find(index): origin for index, origin in reversed(found.items())}
    for formula in program.formulas:
        for index in (unprimed(i) for access in accesses(formula.value) for i in access.indices):
            if index not in found:
                found[index] = known[classes.find(index)]
    return found
