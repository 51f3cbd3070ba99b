"""The C expressions for sizes and arrays, in a function that has the `sa_call *call` of `driver.c`."""

from __future__ import annotations

from collections.abc import Iterable
from functools import reduce

from sparseauto.aot.search_spec import SearchSpec
from sparseauto.ir.polynomial import Polynomial


class Terms:
    def __init__(self, question: SearchSpec) -> None:
        self.operands = {name: number for number, name in enumerate(question.formats)}
        self.sizes = {index: f"call->extent[{n}]" for n, index in enumerate(question.sizes.extents)}
        for symbol, (access, depth) in question.sizes.levels.items():
            if question.formats.get(access.name) == access.format:
                self.sizes[symbol] = self.positions(access.name, depth)

    def positions(self, name: str, depth: int) -> str:
        return f"call->positions[{self.operands[name]}][{depth}]"

    def product(self, first: str, indices: Iterable[str]) -> str:
        """`first` times the extents of `indices`."""
        return reduce(lambda text, index: f"sa_times({text}, {self.sizes[index]})", indices, first)

    def polynomial(self, polynomial: Polynomial) -> str:
        """Its value as a double, with 1 for any size that is 0."""
        terms = [
            repr(float(coefficient))
            + "".join(
                f" {'*' if power > 0 else '/'} sa_size({self.sizes[symbol]})" * abs(power)
                for symbol, power in term
            )
            for term, coefficient in polynomial.terms
        ]
        return "\n      + ".join(terms) or "0"
