"""A product computed two operands at a time, with each intermediate stored whole: a rival for `bench`."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import combinations
from string import ascii_letters
from typing import Any, NamedTuple

import sparseauto as sa
from sparseauto.cli.job import Request
from sparseauto.errors import ScheduleError, SizeError
from sparseauto.notation.nodes import Access, Product, Sum

_EFFORT = 24  # plans tried before the search settles for the best order so far


class Term(NamedTuple):
    """An operand, or the product of two terms."""

    text: str
    subscripts: str
    run: Callable[[], Any]
    seconds: float = 0.0  # predicted


def pairwise_order(job: Request, is_dense: bool, limit: float) -> Term:
    """Return the order with the least predicted time, which must be under `limit` seconds."""
    value = job.expression.value
    product = value.body if isinstance(value, Sum) else value
    factors = product.factors if isinstance(product, Product) else (product,)
    operands = [factor for factor in factors if isinstance(factor, Access)]
    if job.expression.definitions or len(operands) < max(len(factors), 2):
        raise ScheduleError("only a product of two or more operands has a pairwise order")
    indices = dict.fromkeys(index for access in operands for index in access.indices)
    if len(indices) > len(ascii_letters):
        raise ScheduleError(f"einsum has only {len(ascii_letters)} subscripts")
    letter = dict(zip(indices, ascii_letters, strict=False)).__getitem__
    terms = [
        Term(a.name, "".join(map(letter, a.indices)), partial(job.operands.get, a.name)) for a in operands
    ]
    last = job.options | ({"format": "dense"} if is_dense else {})
    search = _PairSearch("".join(map(letter, job.expression.result.indices)), last, limit)
    search.extend({term: term.run() for term in terms}, terms)
    if search.best is None:
        raise ScheduleError("no order is predicted to fit in memory and --time-limit")
    return search.best._replace(text=search.best.text[1:-1])


class _PairSearch:
    """Branch and bound, cheapest pair first. A step is run, since only its result can be planned for."""

    def __init__(self, output: str, last_options: dict[str, Any], limit: float) -> None:
        self.output, self.last_options, self.limit = output, last_options, limit
        self.best: Term | None = None
        self.tried = 0

    def extend(self, results: dict[Term, Any], terms: list[Term]) -> None:
        steps = sorted(self._steps(results, terms), key=lambda step: sum(term.seconds for term in step[1]))
        for compute, left in steps:
            if sum(term.seconds for term in left) >= self.limit:
                return
            if len(left) == 1:
                self.best, self.limit = left[0], left[0].seconds
                return
            with suppress(SizeError):
                self.extend({**results, left[-1]: compute()}, left)
            if self.tried > _EFFORT:
                return

    def _steps(self, results: dict[Term, Any], terms: list[Term]) -> Iterator[tuple[Any, list[Term]]]:
        """List, for each pair, what computes its product and the terms that are then left."""
        pairs = list(combinations(range(len(terms)), 2))
        linked = [(a, b) for a, b in pairs if set(terms[a].subscripts) & set(terms[b].subscripts)]
        for pair in linked or pairs:
            first, second = (terms[place] for place in pair)
            others = [term for place, term in enumerate(terms) if place not in pair]
            operands = results[first], results[second]
            needed = self.output + "".join(term.subscripts for term in others)
            # A sparse operand's indices lead, so that the product can follow its pattern.
            leading = second.subscripts if _is_sparse(operands[1]) and not _is_sparse(operands[0]) else ""
            kept = dict.fromkeys(c for c in leading + first.subscripts + second.subscripts if c in needed)
            output = "".join(kept) if others else self.output
            options: dict[str, Any] = self.last_options | ({"format": None} if others else {})
            self.tried += 1
            with suppress(SizeError):
                plan = sa.plan(f"{first.subscripts},{second.subscripts}->{output}", *operands, **options)
                seconds = first.seconds + second.seconds + plan.cost.seconds
                product = Term(
                    f"({first.text} {second.text})", output, partial(_run, plan, first, second), seconds
                )
                yield partial(plan, *operands), [*others, product]


def _is_sparse(operand: Any) -> bool:
    return isinstance(operand, sa.Tensor) and not operand.format.is_dense


def _run(plan: sa.Plan, first: Term, second: Term) -> Any:
    return plan(first.run(), second.run())
