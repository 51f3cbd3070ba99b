"""The directives that change how loops step and how tensors are stored, but not what is computed."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from sparseauto.errors import ScheduleError
from sparseauto.formats import Format
from sparseauto.ir.chains import chain, ordered_accesses, suited_order
from sparseauto.ir.iteration import is_assembled, keys, tail
from sparseauto.ir.restructuring import is_called
from sparseauto.ir.sections import Path, Section, descend, grafted, map_tensors, sections
from sparseauto.ir.sparsity import sharing, sparse_target
from sparseauto.ir.start import parse_format
from sparseauto.ir.tree import Assign, Forall, Step, Stmt, Where, leaves, map_branches, reads, target_of
from sparseauto.notation.nodes import Access
from sparseauto.notation.text import show


def _find_loop(root: Stmt, index: str, path: Path) -> tuple[Path, Section, list[int]]:
    """Return the section at `path` if it loops over `index`, or else the only one below that does."""
    below = list(sections(descend(root, path)[1].built(), path))
    found = [(where, section) for where, section in below if index in section.order]
    if not found:
        loops = ", ".join(dict.fromkeys(name for _, section in below for name in section.order))
        raise ScheduleError(
            f"there is no loop over {index} at or below path {list(path)}, only {loops or 'none'}"
        )
    if len(found) > 1 and found[0][0] != path:
        paths = ", ".join(str(list(where)) for where, _ in found)
        raise ScheduleError(f"there are loops over {index} at the paths {paths}; choose one with path=")
    where, section = found[0]
    return where, section, [place for place, name in enumerate(section.order) if name == index]


def split(root: Stmt, index: str, size: int, path: Path) -> Stmt:
    path, section, [place, *_] = _find_loop(root, index, path)
    loop = section.loops[place]
    tile = Forall(index, loop, Step.TILE, size, parallel=loop.parallel)
    loops = (*section.loops[:place], tile, replace(loop, parallel=False), *section.loops[place + 1 :])
    return grafted(root, path, replace(section, loops=loops))


def mark(root: Stmt, index: str, path: Path, **changes: Any) -> Stmt:
    """Set fields of the loop over `index`. After a split, `parallel` goes to the tiles and `lead` to both."""
    path, section, places = _find_loop(root, index, path)
    places = places if "lead" in changes else places[:1] if "parallel" in changes else places[-1:]
    loops = list(section.loops)
    if "step" in changes and loops[places[0]].step is Step.TILE:
        raise ScheduleError(
            f"loop {index} at path {list(path)} steps through tiles; choose the loop inside it"
        )
    for place in places:
        loops[place] = replace(loops[place], **changes)
    return grafted(root, path, replace(section, loops=tuple(loops)))


def _tensors(root: Stmt, name: str) -> list[Access]:
    everything = list(dict.fromkeys([*reads(root), *(leaf.target for leaf in leaves(root))]))
    if found := [access for access in everything if is_called(access, name)]:
        return found
    raise ScheduleError(f"there is no tensor {name} in the schedule, only {', '.join(map(show, everything))}")


def relayout(root: Stmt, formats: Mapping[str, str | Format]) -> Stmt:
    changes = {
        access: Access(access.name, access.indices, parse_format(name, spec, len(access.indices)))
        for name, spec in formats.items()
        for access in _tensors(root, name)
    }
    return _with_layouts(root, changes)


def follow(root: Stmt, name: str, operand: str) -> Stmt:
    target, source = _tensors(root, name)[0], _tensors(root, operand)[0]
    shared = sharing(sparse_target(replace(target, pattern_source=None), (source,)), (source,))
    if not shared.pattern_source:
        raise ScheduleError(
            f"{show(target)} must have the indices of the first sparse levels of {show(source)}"
        )
    return _with_layouts(root, {target: shared})


def _with_layouts(root: Stmt, changes: Mapping[Access, Access]) -> Stmt:
    def changed(access: Access) -> Access:
        if access in changes:
            return changes[access]
        if (
            access.pattern_source is None
            or (source := changed(access.pattern_source)) == access.pattern_source
        ):
            return access
        # The pattern moves with its owner if it can, and is assembled if not.
        levels = ("s" * len(keys(access))).ljust(len(access.indices), "d")
        return sharing(Access.dense(access.name, access.indices).laid_out(access.stored, levels), (source,))

    return _in_level_order(map_tensors(root, changed))


def _in_level_order(stmt: Stmt) -> Stmt:
    """Return `stmt` with each section's loops moved as little as the sparse levels need."""
    section = Section.of(stmt)
    loops = section.loops
    if loops and all(loop.step is not Step.TILE for loop in loops):
        order = suited_order(section.order, [chain(access) for access in ordered_accesses(stmt)])
        loops = tuple(loops[section.order.index(index)] for index in order)
    return Section(loops, map_branches(section.end, _in_level_order)).built()


def with_vectors(stmt: Stmt, outer: tuple[Forall, ...] = (), single: tuple[str, ...] = ()) -> Stmt:
    """Return `stmt` with vectors in each innermost loop that only steps through consecutive elements.

    The indices `single` are the keys of a workspace, which takes one entry at a time.
    """
    if isinstance(stmt, Where) and outer and is_assembled(temporary := target_of(stmt.producer)):
        single += keys(temporary)
    if not isinstance(stmt, Forall):
        return map_branches(stmt, lambda branch: with_vectors(branch, outer, single))
    if not isinstance(stmt.body, Assign):
        return replace(stmt, body=with_vectors(stmt.body, (*outer, stmt), single))
    holders = [access for access in (*reads(stmt), stmt.body.target) if stmt.index in access.indices]
    consecutive = all(tail(access)[-1:] == (stmt.index,) for access in holders)
    is_free = not any(loop.step is Step.VECTOR or loop.index == stmt.index for loop in outer)
    is_plain = stmt.step is Step.ONE and stmt.index not in single
    return replace(stmt, step=Step.VECTOR, size=4) if consecutive and is_free and is_plain else stmt
