"""The sizes of an expression, and what holds for them whatever the operands are."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from itertools import pairwise

from sparseauto.ir.chains import pattern_owner
from sparseauto.ir.complexity import Symbols
from sparseauto.ir.polynomial import Monomial, Polynomial, inverse, monomial
from sparseauto.ir.restructuring import index_order
from sparseauto.ir.tree import Stmt, reads
from sparseauto.notation.nodes import Access, Expression, accesses

_PROOF_STEPS = 4  # the most bounds that one comparison of monomials chains


class SymbolicSizes:
    """The symbols in the costs of the schedules that start from `start`. Each is at least 1."""

    def __init__(self, expression: Expression, start: Stmt) -> None:
        self.symbols = Symbols(expression)
        self.extents = index_order(expression)
        # Each symbol that counts positions, with its tensor and the depth of its level. Deepest first.
        self.levels: dict[str, tuple[Access, int]] = {}
        self.names = {index: Polynomial.product([index]) for index in self.extents}  # for constraints
        self.bounds: list[tuple[Monomial, Monomial]] = []  # the first is at most the second
        operands = list(dict.fromkeys(accesses(expression.value)))
        for access in dict.fromkeys(map(pattern_owner, operands + reads(start))):
            if access.is_sparse:
                self._add(access, is_given=access in operands)
        self.equal = [
            pair
            for first, second in pairwise(sorted(operands, key=lambda access: access.name))
            if first.name == second.name
            for pair in zip(first.indices, second.indices, strict=True)
        ]
        self._ratios = [monomial(larger + inverse(smaller)) for smaller, larger in self.bounds]
        self._is_at_least_one = cache(self._prove_at_least_one)

    def _add(self, access: Access, is_given: bool) -> None:
        ndim = access.format.ndim
        held = [self.symbols.positions(access, depth) for depth in range(ndim + 1)]
        own = [
            depth for depth in range(ndim + 1) if depth in (0, ndim) or access.format.levels[depth - 1] != "d"
        ]
        for above, depth in reversed(list(pairwise(own))):
            self.levels.setdefault(held[depth][0][0], (access, depth))
            full = monomial([*held[above], *((index, 1) for index in access.stored[above:depth])])
            # A sparse level has no empty fibres, so none holds fewer positions than one above it.
            # A dense level does have them, and may hold more.
            is_dense = access.format.levels[depth - 1] == "d"
            whole = monomial((index, 1) for index in access.stored[:depth])
            self.bounds += [(held[depth], full), (full if is_dense else held[above], held[depth])]
            self.bounds.append((held[depth], whole))
        if is_given:
            entries = Polynomial.of([(held[ndim], 1)])
            for depth in range(1, ndim + 1):
                self.names[self.symbols.named("nnz", access, depth - 1)] = Polynomial.of([(held[depth], 1)])
            self.names[self.symbols.named("nnz", access)] = entries
            shape = monomial((index, 1) for index in access.indices)
            self.names[self.symbols.named("density", access)] = entries.times(inverse(shape))

    def is_termwise_below(self, smaller: Sequence[Monomial], larger: Sequence[Monomial]) -> bool:
        """Return whether each term of one sum has a term of the other, of its own, that is never less."""
        if len(smaller) > len(larger):
            return False
        above = [[n for n, big in enumerate(larger) if self._is_at_least_one(big, term)] for term in smaller]
        partners: dict[int, int] = {}

        def match(term: int, tried: set[int]) -> bool:
            for place in above[term]:
                if place not in tried:
                    tried.add(place)
                    if place not in partners or match(partners[place], tried):
                        partners[place] = term
                        return True
            return False

        return all(match(term, set()) for term in range(len(smaller)))

    def _prove_at_least_one(self, top: Monomial, bottom: Monomial, steps: int = _PROOF_STEPS) -> bool:
        """Return whether `top / bottom` is a product of sizes and of ratios that are at least 1."""
        ratio = monomial(top + inverse(bottom))
        divisor = next((symbol for symbol, exponent in ratio if exponent < 0), None)
        if divisor is None:
            return True
        useful = (known for known in self._ratios if steps and dict(known).get(divisor, 0) < 0)
        return any(self._is_at_least_one(ratio, known, steps - 1) for known in useful)
