"""The sizes that the constraints allow, and what can be shown to hold for all of them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cache, cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from sparseauto.errors import ScheduleError
from sparseauto.ir.polynomial import Monomial, Polynomial
from sparseauto.pruning.constraints import Constraint, Relation
from sparseauto.pruning.points import Point, sample
from sparseauto.pruning.symbolic_sizes import SymbolicSizes

if TYPE_CHECKING:
    from sparseauto.pruning.solver import Clause, Solver

CLEARLY = 1 + 1e-9  # a ratio that rounding cannot explain
_MOST_COPIES = 64  # of one term, in a term-wise comparison


class Region:
    def __init__(self, sizes: SymbolicSizes, constraints: Sequence[Constraint], timeout: float) -> None:
        self.sizes, self.constraints, self._timeout = sizes, constraints, timeout
        self._inferred = inferred(sizes)
        self._relations = self._inferred + [r for constraint in constraints for r in constraint.relations]
        self.is_never_above = cache(self._prove_never_above)
        self.term_values = cache(self._evaluate_term)
        self.points = sample(sizes, self._relations) or self._any_point()

    def values(self, polynomial: Polynomial) -> NDArray[np.float64]:
        """Return the value at each of `points`."""
        terms = (float(coefficient) * self.term_values(term) for term, coefficient in polynomial.terms)
        return sum(terms, np.zeros(len(self.points)))

    def _evaluate_term(self, term: Monomial) -> NDArray[np.float64]:
        logs = [[exponent * np.log(float(point[name])) for name, exponent in term] for point in self.points]
        return np.exp(np.minimum([sum(row, 0.0) for row in logs], 690.0))

    def _prove_never_above(self, value: Polynomial, *limits: Polynomial) -> bool:
        """Return whether `value` is proved to be at most the largest of `limits`, cheap arguments first."""
        if any(self.is_termwise_below(value, limit) for limit in limits):
            return True
        if np.any(self.values(value) > np.max([self.values(limit) for limit in limits], axis=0) * CLEARLY):
            return False
        return self.is_impossible(*(Relation.between(value, ">", limit) for limit in limits))

    def is_termwise_below(self, first: Polynomial, second: Polynomial) -> bool:
        difference = first - second
        if any(n.denominator != 1 or not -_MOST_COPIES <= n <= _MOST_COPIES for _, n in difference.terms):
            return False
        smaller, larger = ([t for t, n in difference.terms for _ in range(sign * int(n))] for sign in (1, -1))
        return self.sizes.is_termwise_below(smaller, larger)

    def is_impossible(self, *relations: Relation) -> bool:
        """Return whether Z3 proves in time that no allowed sizes satisfy all `relations`."""
        answer, _ = self._reals.solve([relation] for relation in (*self._relations, *relations))
        return answer is answer.IMPOSSIBLE

    def find(self, clauses: Sequence[Clause]) -> Point | None:
        """Allowed whole sizes at which a relation of each clause holds, if some are found in time."""
        for point in self.points:
            if all(any(relation.holds(point) for relation in clause) for clause in clauses):
                return dict(point)
        answer, point = self._wholes.solve([*([relation] for relation in self._relations), *clauses])
        return point if answer is answer.POSSIBLE else None

    def _any_point(self) -> list[Point]:
        """Ask Z3 for a point within constraints that sampling could not meet, or for those that clash."""
        answer, point = self._wholes.solve([relation] for relation in self._relations)
        if answer is answer.POSSIBLE:
            return [point]
        if not self._clash(self.constraints):
            return []
        needed = list(self.constraints)
        for constraint in self.constraints:
            if self._clash(rest := [other for other in needed if other is not constraint]):
                needed = rest
        raise ScheduleError(
            f"no sizes satisfy {' and '.join(repr(constraint.text) for constraint in needed)}; "
            "sizes are whole numbers from 1, and no level holds more than its dense size "
            "or fewer than a sparse level above it"
        )

    def _clash(self, constraints: Iterable[Constraint]) -> bool:
        clauses = [[r] for r in (*self._inferred, *(r for given in constraints for r in given.relations))]
        answers = (solver.solve(clauses)[0] for solver in (self._reals, self._wholes))
        return any(answer is answer.IMPOSSIBLE for answer in answers)

    @cached_property
    def _reals(self) -> Solver:
        return self._solver(whole=False)

    @cached_property
    def _wholes(self) -> Solver:
        return self._solver(whole=True)

    def _solver(self, whole: bool) -> Solver:
        from sparseauto.pruning.solver import Solver  # Z3 loads only when a question needs it

        return Solver((*self.sizes.extents, *self.sizes.levels), self._timeout, whole)


def inferred(sizes: SymbolicSizes) -> list[Relation]:
    """Return what holds whatever the constraints are."""

    def size(*names: str) -> Polynomial:
        return Polynomial.product(names)

    positive = [Relation.between(size(name), ">=", size()) for name in (*sizes.extents, *sizes.levels)]
    bounds = [
        Relation.between(Polynomial.of([(a, 1)]), "<=", Polynomial.of([(b, 1)])) for a, b in sizes.bounds
    ]
    equal = [Relation.between(size(first), "==", size(second)) for first, second in sizes.equal]
    return list(dict.fromkeys(positive + bounds + equal))
