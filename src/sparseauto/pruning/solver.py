"""The only use of Z3: whether some sizes satisfy polynomial relations."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from enum import Enum
from functools import reduce
from operator import mul
from typing import Any

import z3

from sparseauto.pruning.constraints import COMPARISONS, Relation

Clause = Sequence[Relation]  # at least one of them holds


class Answer(Enum):
    IMPOSSIBLE = "impossible"
    POSSIBLE = "possible"
    UNKNOWN = "unknown"


class Solver:
    """Over the reals, which Z3 decides far better, or over `whole` numbers. `timeout` is in seconds."""

    def __init__(self, names: Iterable[str], timeout: float, whole: bool) -> None:
        self._context = z3.Context()  # of its own, so that threads may search at once
        sort = z3.Int if whole else z3.Real
        self._variables = {name: sort(f"size{n}", self._context) for n, name in enumerate(names)}
        self._milliseconds = min(max(round(timeout * 1000), 1), 2**31)
        self._whole = whole
        self._formulas: dict[Relation, Any] = {}

    def solve(self, clauses: Iterable[Clause]) -> tuple[Answer, dict[str, int]]:
        """Return whether all `clauses` can hold and, over whole numbers, sizes at which they do."""
        solver = z3.SolverFor("QF_NIA" if self._whole else "QF_NRA", ctx=self._context)
        # Z3 would swallow Ctrl-C; left alone, Python sees it when the query ends.
        solver.set(timeout=self._milliseconds, ctrl_c=False)
        for clause in clauses:
            formulas = list(map(self._formula, clause))
            solver.add(formulas[0] if len(formulas) == 1 else z3.Or(*formulas, self._context))
        result = solver.check()
        if result != z3.sat:
            return Answer.IMPOSSIBLE if result == z3.unsat else Answer.UNKNOWN, {}
        variables = self._variables.items() if self._whole else ()
        model = solver.model()
        return Answer.POSSIBLE, {n: model.eval(v, model_completion=True).as_long() for n, v in variables}

    def _formula(self, relation: Relation) -> Any:
        if relation not in self._formulas:
            number = z3.IntVal if self._whole else z3.RealVal
            scale = reduce(mul, {value.denominator for _, value in relation.difference.terms}, 1)
            total = number(0, self._context)
            for term, value in relation.difference.terms:
                factors = (self._variables[name] for name, exponent in term for _ in range(exponent))
                total += reduce(mul, factors, number(int(value * scale), self._context))
            self._formulas[relation] = COMPARISONS[relation.comparison](total, 0)
        return self._formulas[relation]
