"""Pieces of a target that stay in registers across the loops that sum into them."""

from __future__ import annotations

from collections import Counter
from functools import partial, reduce

from sparseauto.ir.iteration import keys
from sparseauto.ir.tree import Assign
from sparseauto.lowering.folds import fold, join
from sparseauto.lowering.function import Function
from sparseauto.lowering.memory import place_of, store
from sparseauto.lowering.numbers import Value, spread
from sparseauto.lowering.scope import Instance, Scope
from sparseauto.lowering.values import Values, varies_with
from sparseauto.notation.nodes import Node, Product

# Independent sums that it takes to hide the latency of an addition.
CHAINS = 4


class Accumulator:
    """Opened where no further loop moves through `target`, and closed after the loops inside.

    `outside` are factors that none of those loops changes: they multiply the finished sums.
    """

    def __init__(self, out: Function, scope: Scope, leaf: Assign, outside: tuple[Node, ...]) -> None:
        target, self._algebra = leaf.target, leaf.algebra
        self._out, self._scope, self._target, self.outside = out, scope, target, outside
        self._indices = set(scope.varies_with(target))
        self._instances = scope.instances(self._indices)
        self._declarations = out.code.reserve()
        self._sums: list[dict[tuple[int, int], Value]] = [{} for _ in self._instances]
        self._workspace = scope.workspaces.get(target.name)
        if self._workspace:
            self._touched = out.fresh("touched")
            self._declarations.line(f"int {self._touched} = 0;")

    def add(self, scope: Scope, factors: tuple[Node, ...]) -> None:
        out = self._out
        if self._workspace:
            out.code.line(f"{self._touched} = 1;")
        if out.counting:
            return
        chains = max(1, CHAINS // len(self._instances)) if scope.loops > self._scope.loops else 1
        values, turns = Values(out, scope), Counter[int]()
        for at in scope.instances(self._indices | varies_with(scope, Product(factors))):
            own = {index: at[index] for index in self._instances[0]}
            number, value = self._instances.index(own), values.product(factors, at)
            lanes = _lanes(at)
            total = self._sum(number, lanes, turns[number] % chains)
            turns[number] += 1
            out.code.line(f"{total} = {out.unit.combine(self._algebra, total, spread(value, lanes), lanes)};")

    def _sum(self, number: int, lanes: int, chain: int) -> str:
        sums = self._sums[number]
        if (lanes, chain) not in sums:
            sums[lanes, chain] = Value(self._out.fresh("sum"), lanes)
            self._declarations.line(
                f"v{lanes} {sums[lanes, chain].text} = {self._out.numbers.identity(self._algebra, lanes)};"
            )
        return sums[lanes, chain].text

    def close(self) -> None:
        if self._workspace:
            with self._out.code.block(f"if ({self._touched})"):
                self._write()
        else:
            self._write()

    def _write(self) -> None:
        out, scope = self._out, self._scope
        positions: dict[tuple[str, ...], str] = {}
        entries = [tuple(at[index].coordinate for index in keys(self._target)) for at in self._instances]
        if self._workspace:
            positions = {entry: self._workspace.touch(entry) for entry in dict.fromkeys(entries)}
        if out.counting:
            return
        values = Values(out, scope)
        for at, entry, total in zip(self._instances, entries, self._totals(), strict=True):
            first = {index: pieces[0] for index, pieces in scope.bound.items()}
            total = values.product(self.outside, {**first, **at}, start=total)
            place = place_of(out, scope, self._target, at, positions.get(entry))
            keep = self._workspace or not scope.fresh
            store(
                out,
                place,
                out.unit.combine(self._algebra, place.load(), total.text, total.lanes)
                if keep
                else total.text,
            )

    def _totals(self) -> list[Value]:
        """The finished sum of each piece. Sums that still lie across lanes are folded together."""
        totals = []
        for at, sums in zip(self._instances, self._sums, strict=True):
            parts = sorted(sums.values(), key=lambda value: -value.lanes)
            totals.append(
                reduce(partial(join, self._out, self._algebra), parts)
                if parts
                else self._out.define(self._out.numbers.identity(self._algebra, _lanes(at)), _lanes(at))
            )
        if all(total.lanes == _lanes(at) for at, total in zip(self._instances, totals, strict=True)):
            return totals
        return fold(self._out, self._algebra, totals)


def _lanes(at: Instance) -> int:
    return max((piece.lanes for piece in at.values()), default=1)
