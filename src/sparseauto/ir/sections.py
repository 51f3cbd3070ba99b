"""Sections, the runs of loops that directives work on, and the paths that lead to them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

from sparseauto.errors import ScheduleError
from sparseauto.ir.tree import (
    Assign,
    Forall,
    Sequence,
    Step,
    Stmt,
    Where,
    branches,
    map_leaves,
    reads,
    target_of,
)
from sparseauto.notation.nodes import Access, Node, accesses

Path = tuple[int, ...]


@dataclass(frozen=True, slots=True)
class Section:
    """`loops`, outermost first, around `end`. The loops' own bodies mean nothing here."""

    loops: tuple[Forall, ...]
    end: Stmt

    @classmethod
    def of(cls, stmt: Stmt) -> Section:
        loops = []
        while isinstance(stmt, Forall):
            loops.append(stmt)
            stmt = stmt.body
        return cls(tuple(loops), stmt)

    @property
    def order(self) -> tuple[str, ...]:
        return tuple(loop.index for loop in self.loops)

    def built(self) -> Stmt:
        stmt = self.end
        for loop in reversed(self.loops):
            stmt = replace(loop, body=stmt)
        return stmt


def sections(root: Stmt, path: Path = ()) -> Iterator[tuple[Path, Section]]:
    section = Section.of(root)
    yield path, section
    for number, branch in enumerate(branches(section.end)):
        yield from sections(branch, (*path, number))


def descend(root: Stmt, path: Path) -> tuple[tuple[Forall, ...], Section]:
    """Return the loops outside the section at `path`, and that section."""
    outer: tuple[Forall, ...] = ()
    section = Section.of(root)
    for number in path:
        if not 0 <= number < len(branches(section.end)):
            known = ", ".join(str(list(found)) for found, _ in sections(root))
            raise ScheduleError(
                f"there is no path {list(path)}, only {known} (0 enters a producer and 1 a consumer)"
            )
        outer, section = outer + section.loops, Section.of(branches(section.end)[number])
    return outer, section


def grafted(root: Stmt, path: Path, section: Section) -> Stmt:
    """Return `root` with `section` at `path`."""
    if not path:
        return section.built()
    top = Section.of(root)
    parts = list(branches(top.end))
    parts[path[0]] = grafted(parts[path[0]], path[1:], section)
    end = Where(parts[1], parts[0], top.end.named) if isinstance(top.end, Where) else Sequence(tuple(parts))
    return Section(top.loops, end).built()


def opened(loops: Iterable[Forall]) -> set[str]:
    return {loop.index for loop in loops if loop.step is not Step.TILE}


def map_tensors(stmt: Stmt, change: Callable[[Access], Access]) -> Stmt:
    """Return `stmt` with every access changed, whether it is read or written."""
    return map_leaves(stmt, lambda leaf: replace(leaf.reading(change), target=change(leaf.target)))


def with_producers(consumer: Stmt, producers: Iterable[Stmt]) -> Stmt:
    """Return the tree that runs `producers` one after another, and then `consumer`."""
    for producer in reversed(list(producers)):
        consumer = Where(consumer, producer)
    return consumer


@dataclass(frozen=True, slots=True)
class Leaf:
    """An assignment, and the producers that run right before it, such as those of sums in functions."""

    assign: Assign
    producers: tuple[Stmt, ...]

    @classmethod
    def of(cls, end: Stmt) -> Leaf | None:
        producers = []
        while isinstance(end, Where):
            producers.append(end.producer)
            end = end.consumer
        return cls(end, tuple(producers)) if isinstance(end, Assign) else None

    def behind(self, factors: Iterable[Node]) -> list[Stmt]:
        """Return the producers that `factors` need."""
        names = {access.name for factor in factors for access in accesses(factor)}
        needed = []
        for producer in reversed(self.producers):
            if target_of(producer).name in names:
                needed.append(producer)
                names.update(access.name for access in reads(producer))
        return needed[::-1]

    def part(self, target: Access, factors: tuple[Node, ...]) -> Stmt:
        """Return the tree for `target += factors`, after the producers that they need."""
        return with_producers(Assign(target, factors), self.behind(factors))


def outer_indices(stmt: Stmt) -> set[str]:
    """Return the indices that `stmt` reads or writes with, and leaves to loops around it."""
    if isinstance(stmt, Assign):
        return {index for access in (stmt.target, *reads(stmt)) for index in access.indices}
    found = {index for branch in branches(stmt) for index in outer_indices(branch)}
    return found - opened([stmt]) if isinstance(stmt, Forall) else found
