"""What an emitted function takes, and the C expressions for it in terms of `call` in `driver.c`."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import reduce
from textwrap import indent
from typing import Any

import numpy as np

from sparseauto.api.dtypes import dtypes_for
from sparseauto.api.options import Options
from sparseauto.ir.polynomial import Polynomial
from sparseauto.notation.extents import Classes, Extents, equal_extents
from sparseauto.notation.nodes import Access, Expression, Reduction, Sum, subnodes, unprimed


class Terms:
    """`levels` has the symbols that count the positions of a tensor down to some depth."""

    def __init__(
        self, expression: Expression, indices: Sequence[str], levels: Mapping[str, tuple[Access, int]]
    ) -> None:
        self.expression, self.indices = expression, indices
        self.formats = {access.name: access.format for access in expression.inputs}
        self.operands = {name: number for number, name in enumerate(self.formats)}
        self.sizes = {index: f"call->extent[{number}]" for number, index in enumerate(indices)}
        for symbol, (access, depth) in levels.items():
            if self.formats.get(access.name) == access.format:
                self.sizes[symbol] = self.positions(access.name, depth)

    def extent(self, index: str) -> str:
        return self.sizes[unprimed(index)] if index else "1"

    def limits(self, dtype: np.dtype[Any]) -> dict[tuple[str, ...], int]:
        """Return the indices whose coordinates or positions are counted in `dtype`, and how many it holds."""
        program, most = self.expression, 2 ** (np.finfo(dtype).nmant + 1)
        nodes = [node for formula in program.formulas for node in subnodes(formula.value)]
        reduced = [tuple(map(unprimed, node.indices)) for node in nodes if isinstance(node, Sum | Reduction)]
        given = dict.fromkeys(program.operands, dtype)
        sparse = {a.name for a in program.inputs if a.is_sparse} | {
            f.result.name for f in program.definitions
        }
        found: dict[tuple[str, ...], int] = {}
        for group in [*((index,) for index in self.indices), *reduced]:
            beyond = dict.fromkeys(group, math.ceil((2 * most) ** (1 / len(group))))
            extents = Extents(dict.fromkeys(self.indices, 1) | beyond)
            if dtypes_for(program, given, extents, sparse, Options(), None).kernel != dtype:
                found[group] = most
        return found

    def if_widths(self, widths: Iterable[tuple[str, int]], statements: str) -> str:
        """Return C that runs `statements` only where the indices have these extents."""
        test = " && ".join(f"{self.extent(index)} == {extent}" for index, extent in widths)
        return f"  if ({test}) {{\n{indent(statements, '  ')}\n  }}" if test else statements

    def positions(self, name: str, depth: int) -> str:
        return f"call->positions[{self.operands[name]}][{depth}]"

    def product(self, first: str, indices: Iterable[str]) -> str:
        """Return `first` times the extents of `indices`."""
        return reduce(lambda text, index: f"sa_times({text}, {self.extent(index)})", indices, first)

    def polynomial(self, polynomial: Polynomial) -> str:
        """Return its value as a double, with 1 for any size that is 0."""
        terms = [
            repr(float(coefficient))
            + "".join(
                f" {'*' if power > 0 else '/'} sa_size({self.sizes[symbol]})" * abs(power)
                for symbol, power in term
            )
            for term, coefficient in polynomial.terms
        ]
        return "\n      + ".join(terms) or "0"


def same_extents(expression: Expression) -> Classes:
    """Return the sets of indices that run over the same mode of some tensor."""
    classes, first = equal_extents(expression), dict[str, Access]()
    for access in expression.inputs:
        for one, other in zip(access.indices, first.setdefault(access.name, access).indices, strict=True):
            classes.join(unprimed(one), unprimed(other))
    return classes
