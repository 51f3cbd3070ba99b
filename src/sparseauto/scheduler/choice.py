"""From a program to its schedule: build the direct plan, then let the search replace parts by cheaper ones.

The search's effort therefore limits how much is gained, and never how much is lost.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from sparseauto.errors import ScheduleError, SizeError
from sparseauto.ir.iteration import required
from sparseauto.ir.legality import check
from sparseauto.ir.meaning import same_value
from sparseauto.ir.physical import with_vectors
from sparseauto.ir.schedule import Schedule
from sparseauto.ir.statements import Statement, is_single_formula, nested_sums, plain_nest, temporary_names
from sparseauto.ir.tree import Stmt, in_turn, stages
from sparseauto.notation.nodes import (
    COORDINATE,
    Access,
    Expression,
    Product,
    Sum,
    accesses,
    free_indices,
    map_accesses,
)
from sparseauto.rewriting.contraction import contracted
from sparseauto.rewriting.expansion import expand
from sparseauto.rewriting.sizes import Sizes
from sparseauto.rewriting.splitting import Wanted, split
from sparseauto.scheduler import products
from sparseauto.scheduler.costs import Model
from sparseauto.scheduler.cuts import MOST_FACTORS
from sparseauto.scheduler.joining import with_passes
from sparseauto.scheduler.prediction import predict
from sparseauto.scheduler.problem import Problem
from sparseauto.scheduler.stage_cost import StageCost, declare
from sparseauto.scheduler.timing import timing

# Whatever the cost model says, a searched nest may take only this many times the direct plan's iterations,
# since vectors make up for no more; and a few more, which cost less than starting another stage.
MOST_WORK, FREE_WORK = 8.0, 1e6
SMALLEST_SHARE = 0.1  # of a program's work; a statement with less keeps its direct plan


class Way(NamedTuple):
    """One way to compute a statement, as one or more trees."""

    cycles: float
    trees: tuple[Stmt, ...]


def choose(program: Expression, problem: Problem, sparse: Collection[str], count: int = 1) -> list[Schedule]:
    """Return the `count` best schedules, best first. `sparse` names the results that are sparse."""
    elements = problem.memory_limit / problem.dtype.itemsize
    results = [result.name for result in program.results]
    # With less and less room, more and more values are computed where they are read.
    for room in (math.inf, elements / 4, 0.0):
        schedules = _Chooser(program, problem, sparse, room).schedules(count)
        fitting = [
            s for s in schedules if predict(s.root, problem, results).temporary_bytes <= problem.memory_limit
        ]
        if fitting:
            return fitting
    if schedules:
        return schedules  # The launch knows the exact sizes, and refuses if they are too large.
    raise SizeError(
        f"no schedule for {results[-1]} keeps its temporaries within {problem.memory_limit:,} bytes; "
        "raise memory_limit, or pass sparse operands as sparseauto.tensor(...), which keeps other layouts"
    )


class _Chooser:
    def __init__(self, program: Expression, problem: Problem, sparse: Collection[str], room: float) -> None:
        self._program = program
        self._room = min(room, problem.memory_limit / problem.dtype.itemsize)
        searchable = partial(products.searchable, Model(problem))
        program = program.map_formulas(lambda f: replace(f, value=map_accesses(f.value, searchable)))
        patterns = {name: pattern.distinct for name, pattern in problem.patterns.items()}
        self._sizes = Sizes(problem.extents, problem.widths, patterns)
        self._definitions, atoms = expand(program, self._sizes, sparse)
        wanted = [
            Wanted(
                Access.dense(a.name, a.indices) if program.parameters else a, a.name in sparse, atoms[a.name]
            )
            for a in program.results
        ]
        self._formulas = split(self._definitions, wanted, room)
        used = (
            a for f in self._formulas for each in (f.result, *accesses(f.value)) for a in (each, each.owner)
        )
        self._model = Model(problem.knowing(index for access in used for index in access.indices))

    def schedules(self, count: int) -> list[Schedule]:
        """Return the best schedule, and runners-up that differ in the statement with the most work."""
        works = list(map(self._work, self._formulas))
        heaviest, total = works.index(max(works)), sum(works)
        ways = [
            self._ways(formula, work / total, count if number == heaviest else 1)
            for number, (formula, work) in enumerate(zip(self._formulas, works, strict=True))
        ]
        return [self._schedule(choice) for choice in itertools.product(*ways)]

    def _work(self, formula: Expression) -> float:
        body = formula.value.body if isinstance(formula.value, Sum) else formula.value
        sparse = (*required(body), *[formula.result] * bool(formula.result.pattern_source))
        return self._sizes.points({*formula.result.indices, *free_indices(body)}, sparse)

    def _schedule(self, ways: Sequence[Way]) -> Schedule:
        program, names = self._program, temporary_names(self._program)
        trees = [products.named(tree, names) for way in ways for tree in way.trees]
        is_plain = (
            len(trees) == 1
            and is_single_formula(program)
            and same_value(self._formulas[0].value, program.value)
        )
        return Schedule(program, in_turn(with_passes(self._model, trees)), is_rewritten=not is_plain)

    def _ways(self, formula: Expression, share: float, count: int) -> list[Way]:
        """Return the best ways to compute one statement, which has `share` of the program's work."""
        ways = self._direct(formula, count)
        statement = products.declared(self._model, Statement.of(formula))
        if not ways or self._is_worth_a_search(statement, share, ways[0]):
            limit = ways[0].cycles if ways else math.inf
            most = MOST_WORK * self._iterations(ways[0].trees) + FREE_WORK if ways else math.inf
            for option in products.searched(self._model, statement, count, limit, products.EFFORT * share):
                if self._is_legal(formula, option.stmt) and self._iterations([option.stmt]) <= most:
                    ways.append(Way(option.cycles, (option.stmt,)))
        return sorted({way.trees: way for way in ways}.values(), key=lambda way: way.cycles)[:count]

    def _direct(self, formula: Expression, count: int) -> list[Way]:
        """Return the direct plan: a good order of sums, and the best perfect loop nest for each."""
        model, fresh = self._model, partial(self._definitions.fresh, formula.result.name)
        steps = contracted(formula, self._sizes, fresh, model.singular, model.problem.exact, self._room)
        each = [list(self._nests(step, count if len(steps) == 1 else 1)) for step in steps]
        return [
            Way(sum(way.cycles for way in ways), tuple(tree for way in ways for tree in way.trees))
            for ways in itertools.product(*each)
        ]

    def _nests(self, formula: Expression, count: int) -> Iterator[Way]:
        model = self._model
        statement = products.declared(model, Statement.of(formula))
        if not nested_sums(Product(statement.terms[0])):
            options = products.perfect(model, statement, count)
            yield from (
                Way(o.cycles, (o.stmt,))
                for o in options
                if o is options[0] or self._is_legal(formula, o.stmt)
            )
            return
        names = (f"#{formula.result.name}.{number}" for number in itertools.count())
        tree = with_vectors(plain_nest(statement, names, hoists=True))
        cycles = 0.0
        for stage in stages(tree):
            declare(model, stage, model.loops.root)
            cycles += timing(
                model, stage, sum(StageCost(model, stage, None).cycles), model.problem.memory_limit
            ).cycles
        yield Way(cycles, (tree,))

    def _is_worth_a_search(self, statement: Statement, share: float, direct: Way) -> bool:
        """Return whether fusing loops or cutting the product elsewhere might beat the direct plan."""
        if statement.algebra != "sum" or len(statement.terms) > 1 or share < SMALLEST_SHARE:
            return False
        [factors] = statement.terms
        if nested_sums(Product(factors)):
            return True
        if any(access.name == COORDINATE for access in accesses(Product(factors))):
            return False  # Left in one nest, a factor like `j < i` ends loops early, which the model misses.
        summed = set(free_indices(Product(factors))).difference(statement.target.indices)
        if len(self._formulas) == 1:
            return len(factors) <= MOST_FACTORS
        tensors = sum(bool(free_indices(factor)) for factor in factors)
        return (len(direct.trees) > 1 or (len(summed) > 1 and tensors > 2)) and len(factors) <= MOST_FACTORS

    def _iterations(self, trees: Sequence[Stmt]) -> float:
        return sum(StageCost(self._model, stage, None).iterations for tree in trees for stage in stages(tree))

    def _is_legal(self, formula: Expression, tree: Stmt) -> bool:
        try:
            check(formula, products.named(tree, temporary_names(self._program)))
        except ScheduleError:
            return False
        return True
