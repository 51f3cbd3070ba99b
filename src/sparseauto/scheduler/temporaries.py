"""The layouts that the search tries for a temporary."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cache

from sparseauto.ir.iteration import is_assembled, is_singular, keys, owners, required
from sparseauto.ir.sparsity import sparse_target
from sparseauto.ir.statements import Factors
from sparseauto.notation.nodes import Access, Call, Product, accesses, free_indices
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
        part, singular = Product(cut.part), self._model.singular
        if cut.is_factor and not _may_divide(task, cut):
            return
        # A zero that stands for no entry must not meet a factor that may be infinite.
        must_be_sparse = cut.is_factor and bool(required(part)) and is_singular(Product(cut.rest), singular)
        if must_be_sparse and loop.order:
            return  # The direct plan does better than a workspace in each iteration.
        own = tuple(index for index in cut.indices if index not in loop.opened)
        is_plain = not loop.tile and not loop.blocked
        exact = self._exact or must_be_sparse or (bool(loop.order) and is_assembled(task.target))
        # Two equal parts of one product must not get the same temporary.
        twins = sum(factor in cut.part for factor in cut.rest)
        for kind in self._layouts(cut.part, own, cut.is_factor, not loop.order, is_plain, exact):
            if must_be_sparse and not kind.is_sparse:
                continue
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
                singular.update([self._names[key].name] * is_singular(part, singular))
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
        widths, sources = self._problem.widths, owners(required(Product(part)))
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


def _may_divide(task: Task, cut: Cut) -> bool:
    """Return whether the divisors in a part meet their numerators there. Alone, `1 / d` could overflow."""
    summed = cut.varying.difference(cut.indices)
    has_entries = bool(summed) and (not task.needed or bool(required(Product(cut.part))))
    divisors = (
        f for f in cut.part if isinstance(f, Call) and f.function == "reciprocal" and any(accesses(f))
    )
    return all(has_entries or not summed.isdisjoint(free_indices(divisor)) for divisor in divisors)
