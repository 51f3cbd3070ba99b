"""The layouts that the search tries for a temporary."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cache

from sparseauto.ir.iteration import is_assembled, keys, required
from sparseauto.ir.sparsity import sparse_target
from sparseauto.ir.statements import Factors
from sparseauto.notation.nodes import Access, Product, accesses
from sparseauto.scheduler.costs import Model
from sparseauto.scheduler.cuts import Cut
from sparseauto.scheduler.open_loops import Loop
from sparseauto.scheduler.perfect_nests import Task


class Temporaries:
    """With `exact`, a temporary that comes from sparse factors must keep their pattern."""

    def __init__(self, model: Model, exact: bool) -> None:
        self._model, self._problem, self._exact = model, model.problem, exact
        self._layouts = cache(lambda *key: list(self._find(*key)))
        self._names: dict[object, Access] = {}

    def of(self, loop: Loop, task: Task, cut: Cut) -> Iterator[Access]:
        own = tuple(index for index in cut.indices if index not in loop.opened)
        is_plain = not loop.tile and not loop.blocked
        exact = self._exact or (bool(loop.order) and is_assembled(task.target))
        # Two equal parts of one product must not get the same temporary.
        twins = sum(factor in cut.part for factor in cut.rest)
        for kind in self._layouts(cut.part, own, cut.is_factor, not loop.order, is_plain, exact):
            key = (
                cut.part,
                kind,
                twins,
                loop.opened,
                tuple(loop.blocked),
                bool(loop.order),
                loop.tile and loop.tile.index,
            )
            if key not in self._names:
                self._names[key] = replace(kind, name=f"#{id(self)}.{len(self._names)}")
                modes = self._model.statistics.modes
                indices = {index for access in accesses(Product(cut.part)) for index in modes(access)}
                self._model.declare(self._names[key], loop, tuple(required(Product(cut.part))), indices)
            yield self._names[key]

    def _find(
        self,
        part: Factors,
        own: tuple[str, ...],
        is_factor: bool,
        is_whole: bool,
        is_plain: bool,
        exact: bool,
    ) -> Iterator[Access]:
        widths, sources = self._problem.widths, tuple(required(Product(part)))
        levels = [index for source in sources for index in keys(source)]
        order = sorted((i for i in dict.fromkeys([*levels, *own]) if i in own), key=widths.__contains__)
        tracked = exact and bool(sources) and is_factor
        if tracked and not is_plain:
            return
        # Vectors run along the last index.
        short = [index for index in order if index in widths] or [i for i in order if i not in levels]
        for last in short[:-3:-1] or [""]:
            dense = Access.dense("", tuple(sorted(order, key=last.__eq__)))
            sparse = sparse_target(dense, sources) if is_factor else dense
            if not (tracked and sparse.is_sparse):
                yield dense
            if sparse.is_sparse and is_plain and (is_whole or len(keys(sparse)) == 1):
                if is_whole and len(keys(sparse)) > 1 and not self._problem.is_vast(sparse.stored[:1], 0):
                    yield sparse.laid_out(sparse.stored, "d" + sparse.format.levels[1:])
                elif tracked or len(sources) > 1 or self._problem.is_vast(keys(sparse)):
                    yield sparse
