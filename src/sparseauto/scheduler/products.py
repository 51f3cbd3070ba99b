"""The search for concrete operands: which temporaries to compute whole, each in a stage of its own."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from sparseauto.errors import SizeError
from sparseauto.ir.iteration import is_assembled, keys, required
from sparseauto.ir.sparsity import sharing
from sparseauto.ir.statements import (
    Factors,
    Statement,
    nested_sums,
    statements,
    substitute,
    temporary_names,
    union_nest,
)
from sparseauto.ir.tree import Assign, Forall, Step, Stmt, Where, map_branches, target_of
from sparseauto.notation.nodes import Access, Expression, Product, Sum, map_accesses
from sparseauto.scheduler.costs import Model
from sparseauto.scheduler.cuts import MOST_FACTORS, Cut
from sparseauto.scheduler.fusion import TILE, Fusion, joined
from sparseauto.scheduler.perfect_nests import Option, Task
from sparseauto.scheduler.problem import Problem
from sparseauto.scheduler.timing import timing

# The first pass takes bounds to be far too low, and so finds a good schedule quickly. The second is thorough.
MARGINS = 2.0, 1.25
EFFORT = 12_000  # loops and assignments priced in one pass: about a tenth of a second
WITHIN = 3.0  # runners-up are at most this many times as slow as the best


def search(expression: Expression, problem: Problem, sparse: bool, count: int = 1) -> list[Stmt]:
    """The `count` best schedules, best first. `sparse` is the result's kind."""
    model, names = Model(problem), temporary_names(expression)
    options: list[Option] = []
    for statement in statements(expression, names, sparse):
        found = _statement(model, statement, count)
        options = sorted(joined(options, found, 0.0), key=lambda o: o.cycles)[:count] if options else found
    taken = set(model.statistics.formats)
    return [
        _named(option.stmt, (name for name in temporary_names(expression) if name not in taken))
        for option in options
    ]


def _statement(model: Model, statement: Statement, count: int) -> list[Option]:
    def compressed(access: Access) -> Access:
        return model.statistics.compressed(access, access.stored) if "c" in access.format.levels else access

    # Lists of coordinates are no use for finding an entry. A nest that only walks one may take it up again.
    terms = tuple(tuple(map_accesses(factor, compressed) for factor in term) for term in statement.terms)
    problem, target, statement = model.problem, statement.target, replace(statement, terms=terms)
    sources = tuple(required(Product(statement.terms[0])))
    model.declare(target, model.loops.root, sources, set())
    if len(statement.terms) > 1:
        return [
            Option(0.0, 0.0, union_nest(statement, "s" if problem.is_vast(target.stored[:1], 0) else "d"))
        ]
    exact = problem.exact or (target.is_sparse and len(sources) > 1)
    options = Stages(model, 1, exact, len(sources)).search(target, statement.terms[0], math.inf)
    if not options:
        raise SizeError(
            f"no schedule for {target.name} keeps its temporaries within {problem.memory_limit:,} bytes; "
            "raise memory_limit, or pass sparse operands as sparseauto.tensor(...), which keeps other layouts"
        )
    if count > 1:
        more = Stages(model, count, exact, len(sources)).search(
            target, statement.terms[0], WITHIN * options[0].cycles
        )
        options += [option for option in more if option.cycles > options[0].cycles][: count - 1]
    return options


class Stages:
    def __init__(self, model: Model, count: int, exact: bool, sparse_factors: int) -> None:
        self.model, self.problem, self.root = model, model.problem, model.loops.root
        self.fusion = Fusion(model, count, exact)
        self.may_share = not exact or sparse_factors == 1
        self._known: dict[tuple[Task, bool], tuple[float, list[Option]]] = {}

    def search(self, target: Access, factors: Factors, limit: float) -> list[Option]:
        self.fusion.restart(MARGINS[0], EFFORT)
        return self._greedy(self.fusion.nests.task(target, factors), limit, refine=True)

    def _greedy(self, task: Task, limit: float, refine: bool) -> list[Option]:
        """Contracts the most promising pair first. With `refine`, the full search then has to beat that."""
        best, is_small = self.fusion.best(limit), len(task.factors) <= MOST_FACTORS
        cuts = [
            cut
            for cut in self.fusion.cuts.inside(self.root, task)[1].cuts
            if (len(cut.part) == 1 or isinstance(cut.old, Sum)) and not nested_sums(Product(cut.part))
        ]
        if len(task.factors) > 2 or cuts:
            cut = cuts[0] if cuts else min(self.fusion.cuts.pairs(task), key=partial(self._growth, task))
            temporary = min(self.fusion.temporaries.of(self.root, task, cut), key=self.model.statistics.bytes)
            size = self.model.statistics.bytes(temporary)
            if size <= self.problem.memory_limit:
                producers = self._stage(self.fusion.nests.task(temporary, cut.part), limit)
                if producers:
                    rest = self._consumer(task, cut, producers)
                    best.offer(joined(producers, self._greedy(rest, limit, refine and not is_small), size))
        if not best.options and not (refine and is_small):
            best.offer(self._stage(task, limit))
        if refine and is_small:
            for margin in MARGINS:
                self.fusion.restart(margin, EFFORT * math.sqrt(self.fusion.count))
                self._known.clear()
                best.offer(self._program(task, best.limit))
                if self.fusion.is_spent:
                    break
        return best.options

    def _growth(self, task: Task, cut: Cut) -> float:
        """The bytes that contracting a pair adds, with a little for its work."""
        statistics = self.model.statistics
        made = min(map(statistics.bytes, self.fusion.temporaries.of(self.root, task, cut)))
        work = self.fusion.cuts.work(tuple(required(Product(cut.part))), cut.varying, frozenset())
        return made - sum(map(statistics.bytes, self.model.parts(cut.part))) + work

    def _consumer(self, task: Task, cut: Cut, producers: list[Option]) -> Task:
        made = replace(target_of(producers[0].stmt), pattern_source=None)
        self.model.statistics.formats[made.name] = made.format
        return self.fusion.nests.task(task.target, cut.consumer(made))

    def _program(self, task: Task, limit: float) -> list[Option]:
        searched, options = self._known.get((task, True), (0.0, []))
        if limit > searched and len(options) < self.fusion.count:
            best, threads = self.fusion.best(limit), self.problem.threads
            best.offer(self._stage(task, best.limit))
            for cut in self.fusion.cuts.inside(self.root, task)[1].cuts:
                if (cut.producing + cut.consuming) * self.fusion.margin >= best.limit * threads:
                    break
                for temporary in self.fusion.temporaries.of(self.root, task, cut):
                    size = self.model.statistics.bytes(temporary)
                    if size <= self.problem.memory_limit and not self.fusion.is_spent:
                        producer = self.fusion.nests.task(temporary, cut.part)
                        producers = self._stage(producer, best.limit - cut.consuming / threads)
                        if producers:
                            rest = self._consumer(task, cut, producers)
                            best.offer(
                                joined(producers, self._program(rest, best.limit - producers[0].cycles), size)
                            )
            options = best.options
            self._known[task, True] = limit, options
        return [option for option in options if option.cycles < limit]

    def _stage(self, task: Task, limit: float) -> list[Option]:
        """The best single nests for `task`, by the cycles from start to end when threads share them out."""
        searched, options = self._known.get((task, False), (0.0, []))
        if limit > searched and len(options) < self.fusion.count:
            best, threads = self.fusion.best(limit), self.problem.threads
            shared = self._shared(task)
            fixed = shared.target.pattern_source

            def offer(found: list[Option]) -> None:
                for cycles, size, stmt in found:
                    timed = timing(self.model, stmt, cycles, self.problem.memory_limit - size)
                    best.offer([Option(timed.cycles, size + timed.bytes, stmt)])

            long = [index for index in shared.indices if index not in self.problem.widths]
            for index, step in itertools.product(long or shared.indices[:1], (Step.ONE, Step.TILE)):
                is_first = index == shared.indices[0] and step is Step.ONE
                if is_first or not (
                    self.fusion.is_spent or (step is Step.TILE and is_assembled(shared.target))
                ):
                    spec = index, step, TILE * (step is Step.TILE)
                    offer(self.fusion.inside(self.root, shared, spec, fixed, best.limit * threads, True))
            offer(self.fusion.perfect(self.root, shared, fixed, best.limit * threads))
            options = best.options
            self._known[task, False] = limit, options
        return [option for option in options if option.cycles < limit]

    def _shared(self, task: Task) -> Task:
        """`task` with its sparse target on the pattern of its only sparse factor, if it has just one."""
        if not task.target.is_sparse or len(task.needed) != 1 or not self.may_share:
            return task
        [source], pattern = task.needed, keys(task.target)
        laid = source
        if source.stored[: len(pattern)] != pattern or not sharing(task.target, (source,)).pattern_source:
            stored = tuple(dict.fromkeys(pattern + source.stored))
            laid = self.model.statistics.compressed(source, stored)
            if len(pattern) == 1:
                laid = source.laid_out(stored, "s" * len(stored))
        factors = tuple(substitute(factor, source, laid) for factor in task.factors)
        return self.fusion.nests.task(sharing(task.target, (laid,)), factors)


def _named(root: Stmt, names: Iterator[str]) -> Stmt:
    """`root` with the search's temporaries called T1, T2, ... in the order in which they are made."""

    def visit(stmt: Stmt, known: dict[str, str]) -> Stmt:
        def renamed(access: Access) -> Access:
            shares = access.pattern_source and renamed(access.pattern_source)
            return replace(access, name=known.get(access.name, access.name), pattern_source=shares)

        match stmt:
            case Assign(target, factors):
                return Assign(renamed(target), tuple(map_accesses(factor, renamed) for factor in factors))
            case Forall(lead=str(lead)):
                stmt = replace(stmt, lead=known.get(lead, lead))
            case Where(producer=producer) if (old := target_of(producer).name).startswith("#"):
                known = {**known, old: next(names)}
        return map_branches(stmt, lambda branch: visit(branch, known))

    return visit(root, {})
