"""The search over one product: which temporaries to compute whole, each in a stage of its own."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from sparseauto.errors import SizeError
from sparseauto.ir.iteration import is_assembled, is_singular, keys, owners, required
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
from sparseauto.ir.tree import Assign, Forall, Step, Stmt, Where, map_branches, map_leaves, target_of
from sparseauto.notation.nodes import Access, Expression, Product, Sum, map_accesses
from sparseauto.scheduler.costs import Model
from sparseauto.scheduler.cuts import MOST_FACTORS, Cut
from sparseauto.scheduler.fusion import TILE, Fusion, joined
from sparseauto.scheduler.kept_slices import sliced_cycles, sliced_matrix
from sparseauto.scheduler.perfect_nests import Option, Task
from sparseauto.scheduler.problem import Problem
from sparseauto.scheduler.timing import timing

# The first pass takes bounds to be far too low, and so finds a good schedule quickly. The second is thorough.
MARGINS = 2.0, 1.25
EFFORT = 12_000  # loops and assignments priced in one pass: about a tenth of a second
MANY_ROWS = 1000
JOINING_GAIN = 1.5  # the most that a statement gains by sharing a pass with others
WITHIN = 3.0  # runners-up are at most this many times as slow as the best


def search(expression: Expression, problem: Problem, sparse: bool, count: int = 1) -> list[Stmt]:
    """Return the `count` best single trees for a formula, best first. `sparse` is the result's kind."""
    model, names = Model(problem), temporary_names(expression)
    options: list[Option] = []
    for statement in statements(expression, names, sparse):
        found = searched(model, declared(model, statement), count)
        if not found:
            raise SizeError(f"no schedule for {statement.target.name} fits in {problem.memory_limit:,} bytes")
        options = sorted(joined(options, found, 0.0), key=lambda o: o.cycles)[:count] if options else found
    taken = set(model.statistics.formats)
    return [
        named(option.stmt, (name for name in temporary_names(expression) if name not in taken))
        for option in options
    ]


def searchable(model: Model, access: Access) -> Access:
    """Return `access` in levels that can be searched.

    A nest that only walks a list may take that up again.
    """
    return model.statistics.compressed(access, access.stored) if "c" in access.format.levels else access


def declared(model: Model, statement: Statement) -> Statement:
    """Tell `model` of the target of `statement`, and return that with its operands in searchable levels."""
    terms = tuple(
        tuple(map_accesses(f, partial(searchable, model)) for f in term) for term in statement.terms
    )
    target, everything = statement.target, Product(tuple(itertools.chain(*terms)))
    sources = (target.owner,) if target.pattern_source else tuple(required(Product(terms[0])))
    model.declare(target, model.loops.root, sources, set())
    if statement.algebra != "sum" or is_singular(everything, model.singular):
        model.singular.add(target.name)
    return replace(statement, terms=terms)


def perfect(model: Model, statement: Statement, count: int = 1) -> list[Option]:
    """Return the best perfect loop nests for a statement without nested sums."""
    if len(statement.terms) > 1:
        first_level = "s" if model.problem.is_vast(statement.target.stored[:1], 0) else "d"
        return [Option(0.0, 0.0, union_nest(statement, first_level))]
    options = _stages(model, statement, count, may_cut=False).nests(statement.target, statement.terms[0])
    return [
        option._replace(stmt=map_leaves(option.stmt, partial(replace, algebra=statement.algebra)))
        for option in options
    ]


def searched(
    model: Model, statement: Statement, count: int, limit: float = math.inf, effort: float = EFFORT
) -> list[Option]:
    """Return the best fused nests for a sum that cost less than `limit`, as far as `effort` finds them."""
    if len(statement.terms) > 1:
        return perfect(model, statement)
    target, [factors] = statement.target, statement.terms
    options = _stages(model, statement, 1).search(target, factors, limit, effort)
    if count > 1:
        best = options[0].cycles if options else limit
        more = _stages(model, statement, count).search(target, factors, WITHIN * best, effort)
        options += [option for option in more if option.cycles > best][: count - len(options)]
    return options


def _stages(model: Model, statement: Statement, count: int, may_cut: bool = True) -> Stages:
    sources, target = len(owners(required(Product(statement.terms[0])))), statement.target
    exact = model.problem.exact or (is_assembled(target) and sources > 1)
    return Stages(Fusion(model, count, exact, may_cut), may_share=not exact or sources == 1)


class Stages:
    def __init__(self, fusion: Fusion, may_share: bool) -> None:
        self.fusion, self.may_share = fusion, may_share
        self.model, self.problem, self.root = fusion.model, fusion.problem, fusion.model.loops.root
        self._known: dict[tuple[Task, bool], tuple[float, list[Option]]] = {}
        self._effort: float = EFFORT

    def nests(self, target: Access, factors: Factors) -> list[Option]:
        return self._stage(self.fusion.nests.task(target, factors), math.inf)

    def search(self, target: Access, factors: Factors, limit: float, effort: float) -> list[Option]:
        self._effort = effort
        self.fusion.restart(MARGINS[0], effort)
        return self._greedy(self.fusion.nests.task(target, factors), limit, refine=True)

    def _greedy(self, task: Task, limit: float, refine: bool) -> list[Option]:
        """Contract the most promising pair first. With `refine`, the full search then has to beat that."""
        best, is_small = self.fusion.best(limit), len(task.factors) <= MOST_FACTORS
        cuts = [
            cut
            for cut in self.fusion.cuts.inside(self.root, task)[1].cuts
            if (len(cut.part) == 1 or isinstance(cut.old, Sum)) and not nested_sums(Product(cut.part))
        ]
        if len(task.factors) > 2 or cuts:
            cut = cuts[0] if cuts else min(self.fusion.cuts.pairs(task), key=partial(self._growth, task))
            layouts = self.fusion.temporaries.of(self.root, task, cut)
            temporary = min(layouts, key=self.model.statistics.bytes, default=None)
            if temporary and (size := self.model.statistics.bytes(temporary)) <= self.problem.memory_limit:
                producers = self._stage(self.fusion.nests.task(temporary, cut.part), limit)
                if producers:
                    rest = self._consumer(task, cut, producers)
                    best.offer(joined(producers, self._greedy(rest, limit, refine and not is_small), size))
        if not best.options and not (refine and is_small):
            best.offer(self._stage(task, limit))
        if refine and is_small:
            for margin in MARGINS:
                self.fusion.restart(margin, self._effort * math.sqrt(self.fusion.count))
                self._known.clear()
                best.offer(self._program(task, best.limit))
                if self.fusion.is_spent:
                    break
        return best.options

    def _growth(self, task: Task, cut: Cut) -> float:
        """Return the bytes that contracting a pair adds, with a little for its work."""
        statistics = self.model.statistics
        made = min(map(statistics.bytes, self.fusion.temporaries.of(self.root, task, cut)), default=math.inf)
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
        """Return the best single nests for `task`, by the cycles from start to end when threads
        share them out.
        """
        searched, options = self._known.get((task, False), (0.0, []))
        if limit > searched and len(options) < self.fusion.count:
            best, threads = self.fusion.best(limit), self.problem.threads
            shared = self._shared(task)
            fixed = next(
                (access.pattern_source for access in reversed(shared.sparse) if access.pattern_source), None
            )

            def offer(found: list[Option]) -> None:
                for cycles, size, stmt in found:
                    if matrix := sliced_matrix(self.model, stmt):
                        cycles = sum(sliced_cycles(self.model, matrix, cycles))
                    timed = timing(self.model, stmt, cycles, self.problem.memory_limit - size)
                    best.offer([Option(timed.cycles, size + timed.bytes, stmt)])

            if fixed and not self.fusion.may_cut:
                # The rows of the pattern go outermost, so that the statement can join a pass over them.
                spec = fixed.stored[0], Step.ONE, 0
                offer(self.fusion.inside(self.root, shared, spec, fixed, math.inf, True))
                if len(shared.needed) > 1:
                    # Where several patterns meet, another order can be so much quicker that no pass makes up.
                    joining = best.options[0].cycles if best.options else limit
                    offer(self.fusion.perfect(self.root, shared, fixed, joining * threads / JOINING_GAIN))
                return best.options
            long = [index for index in shared.indices if index not in self.problem.widths]
            # Without cuts, the perfect nests below have every order, and only a dense one gains from tiles.
            steps = (Step.ONE, Step.TILE) if self.fusion.may_cut else (Step.TILE,) * (not shared.sparse)
            for index, step in itertools.product(long or shared.indices[:1], steps):
                is_first = index == shared.indices[0] and step is Step.ONE
                if is_first or not (
                    self.fusion.is_spent or (step is Step.TILE and is_assembled(shared.target))
                ):
                    spec = index, step, TILE * (step is Step.TILE)
                    offer(self.fusion.inside(self.root, shared, spec, fixed, best.limit * threads, True))
            nests = self.fusion.perfect(self.root, shared, fixed, best.limit * threads)
            if best.options and not self.fusion.may_cut and self.problem.volume(long) >= MANY_ROWS:
                # With a short index outermost, a statement could join no pass over the rows.
                nests = [o for o in nests if isinstance(o.stmt, Forall) and o.stmt.index in long]
            offer(nests)
            options = best.options
            self._known[task, False] = limit, options
        return [option for option in options if option.cycles < limit]

    def _shared(self, task: Task) -> Task:
        """Return `task` with its sparse target on the pattern of its sparse factor, if it has just one."""
        is_settled = any(access.pattern_source for access in task.sparse)
        if not task.target.is_sparse or is_settled or len(task.needed) != 1 or not self.may_share:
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


def named(root: Stmt, names: Iterator[str]) -> Stmt:
    """Return `root` with the search's temporaries called T1, T2, ... in the order in which they are made."""

    def visit(stmt: Stmt, known: dict[str, str]) -> Stmt:
        def renamed(access: Access) -> Access:
            shares = access.pattern_source and renamed(access.pattern_source)
            return replace(access, name=known.get(access.name, access.name), pattern_source=shares)

        match stmt:
            case Assign(target):
                return replace(stmt.reading(renamed), target=renamed(target))
            case Forall(lead=str(lead)):
                stmt = replace(stmt, lead=known.get(lead, lead))
            case Where(producer=producer) if (old := target_of(producer).name).startswith("#"):
                known = {**known, old: next(names)}
        return map_branches(stmt, lambda branch: visit(branch, known))

    return visit(root, {})
