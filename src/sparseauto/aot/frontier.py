"""`search`, and the `Frontier` that it returns."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from sparseauto.aot import persistence
from sparseauto.aot.dispatch import Decision, level_sizes
from sparseauto.aot.emission.files import Destination
from sparseauto.aot.emission.frontiers import emit_frontier
from sparseauto.aot.emission.single_schedule import emit_program
from sparseauto.aot.refinement import tuned
from sparseauto.aot.search_spec import SearchSpec
from sparseauto.aot.variants import KernelForm, Variant, is_wide
from sparseauto.api.contract import in_order
from sparseauto.api.operands import describe, key_of
from sparseauto.api.options import out_dtype
from sparseauto.api.recent import Recent
from sparseauto.api.warm import WarmCalls
from sparseauto.errors import ScheduleError
from sparseauto.files.streams import StrPath
from sparseauto.ir.arguments import listed
from sparseauto.ir.schedule import Schedule
from sparseauto.ir.start import Formats, formatted
from sparseauto.ir.statements import is_single_formula
from sparseauto.pruning.dominance import SymbolicCost
from sparseauto.pruning.prune import prune
from sparseauto.pruning.region import Region
from sparseauto.pruning.rules import DEFAULT_BUDGET, Rules
from sparseauto.pruning.selection import Selector
from sparseauto.pruning.survivors import SearchStage, Survivors, Verdict
from sparseauto.runtime import library, threads
from sparseauto.runtime.support import support
from sparseauto.storage.tensors import number_dtype


class ConstraintWarning(UserWarning):
    """Operands lie outside the constraints of a frontier. The result is right, but may come slowly."""


def search(
    expr: str,
    formats: Formats | None = None,
    rules: str = "default",
    constraints: Iterable[str] = (),
    *,
    skip: Iterable[int] = (),
    budget: int = DEFAULT_BUDGET,
    timeout: float = 1.0,
) -> Frontier:
    """Return the schedules of the formula or subscripts `expr` that sizes within `constraints` may need.

    `rules` is "default" or "published". `skip` lists the stages, of 1, 2 and 3, to leave out. `budget`
    is the elements that temporaries may take under the default rules. `timeout` is the seconds for each
    query to Z3, after which a schedule stays.
    """
    question = SearchSpec.checked(expr, formats, rules, constraints, skip, budget, timeout)
    texts = [constraint.text for constraint in question.constraints]
    found = prune(question.expression, rules, texts, skip=question.skip, budget=budget, timeout=timeout)
    if question.published:
        return Frontier(persistence.Findings(question, found.stages, found.schedules, ()))
    started = perf_counter()
    variants = tuned(question)
    added = {variant.schedule for variant in variants}.difference(found.schedules)
    classes = {*found.classes, *(SymbolicCost.of(schedule, published=False) for schedule in added)}
    last = SearchStage("tuning", len(found.schedules) + len(added), len(classes), perf_counter() - started)
    return Frontier(persistence.Findings(question, (*found.stages, last), found.schedules, variants))


def emit(
    expr: str,
    path: StrPath,
    formats: Formats | None = None,
    constraints: Iterable[str] = (),
    *,
    name: str | None = None,
    dtype: DTypeLike = "float32",
    index_dtype: DTypeLike = "int32",
) -> tuple[Path, Path]:
    """Write a C file and its header for subscripts, a formula or a program, and return their paths.

    A formula of sums gets its whole frontier, as from `search(...).emit(...)`. Anything else gets one
    schedule, chosen for usual sizes and for the widths that `constraints` fix. It is right for any sizes.
    """
    destination, expression = Destination.checked(path, name, dtype, index_dtype), formatted(expr, formats)
    if is_single_formula(expression):
        return emit_frontier(search(expr, formats, constraints=constraints)._findings, destination)
    return emit_program(expr, expression, constraints, destination)


class Frontier:
    """The survivors of a search. Call it with operands to run the one that suits them."""

    def __init__(self, findings: persistence.Findings) -> None:
        self._findings, self._question = findings, findings.question
        self._decisions, self._calls = Recent[Decision](256), Recent[WarmCalls](16)

    @cached_property
    def schedules(self) -> tuple[Schedule, ...]:
        """The survivors, followed under the default rules by their tuned variants."""
        return tuple(dict.fromkeys([*self._findings.plain, *self.candidates]))

    @cached_property
    def candidates(self) -> tuple[Schedule, ...]:
        """Those of `schedules` that `select` can return, and so that are compiled."""
        return tuple(dict.fromkeys(variant.schedule for variant in self._variants))

    @property
    def stages(self) -> tuple[SearchStage, ...]:
        """The `name`, the `schedules` and cost `classes` left, and the `seconds` of each stage."""
        return self._findings.stages

    @property
    def rules(self) -> str:
        return self._question.rules

    @property
    def constraints(self) -> tuple[str, ...]:
        return tuple(constraint.text for constraint in self._question.constraints)

    def select(self, /, *operands: Any, **named: Any) -> Schedule:
        """Return the schedule that a call with these operands runs. Nothing is compiled."""
        given = describe(in_order(self._question.text, operands, named))
        return self._decided(given, None).variant.schedule

    def __call__(self, /, *operands: Any, out: NDArray[Any] | None = None, **named: Any) -> Any:
        found = in_order(self._question.text, operands, named) if named else operands
        key = threads.limit(), out if out is None else out_dtype(out)
        warm = self._calls.get(key) or self._calls.keep(key, WarmCalls())
        if (result := warm.first_fit(warm.calls, found, out)) is not None:
            return result
        given = describe(found)
        if (result := warm.first_fit(warm.calls, given, out)) is not None:
            return result
        return self._decided(given, out).run(given, out, warm)

    def why_dropped(self, schedule: Schedule) -> Verdict | None:
        """Return the `stage` that dropped `schedule`, the `reason` and the winner (`by`); None if
        it survived.
        """
        return None if schedule in self.schedules else self._survivors.why_dropped(schedule)

    def needed_at(self, schedule: Schedule) -> dict[str, int] | None:
        """Allowed sizes at which no survivor with other costs can stand in for this one, if any are found."""
        if schedule in self.candidates and schedule not in self._findings.plain:
            raise ScheduleError("this is a tuned variant, which only operands can call for; ask select")
        return self._survivors.needed_at(schedule)

    def compile(
        self,
        dtypes: Iterable[DTypeLike] = ("float32", "float64"),
        index_dtypes: Iterable[DTypeLike] = ("int32", "int64"),
    ) -> Frontier:
        """Put every kernel that such operands can need in the cache. Then no process needs a compiler."""
        bindings = [self._question.specimen(number_dtype(each, "dtypes"))[0] for each in _several(dtypes)]
        forms = [
            KernelForm(wide, is_vast)
            for wide in map(is_wide, _several(index_dtypes))
            for is_vast in (False, True)
        ]
        with ThreadPoolExecutor(threads.limit()) as pool:
            try:
                jobs: dict[object, Any] = {support: pool.submit(support)}
                for binding, variant, form in itertools.product(bindings, self._variants, forms):
                    if (source := variant.lowered(binding, form)[1].source) not in jobs:
                        jobs[source] = pool.submit(library.load, source)
                for job in jobs.values():
                    job.result()
            finally:
                pool.shutdown(cancel_futures=True)
        return self

    def save(self, path: StrPath) -> None:
        """Write JSON, which replaces `path` only once it is complete."""
        persistence.write(path, self._findings)

    @classmethod
    def load(cls, path: StrPath) -> Frontier:
        """Return the frontier that `save` wrote. Every schedule is checked to compute the expression."""
        return cls(persistence.read(path))

    def emit(
        self,
        path: StrPath,
        *,
        name: str | None = None,
        dtype: DTypeLike = "float32",
        index_dtype: DTypeLike = "int32",
    ) -> tuple[Path, Path]:
        """Write a self-contained C file and its header, and return their paths.

        The function is called `name`, or else after the file.
        """
        return emit_frontier(self._findings, Destination.checked(path, name, dtype, index_dtype))

    def __repr__(self) -> str:
        return (
            f"<Frontier {self._question.text!r}: {len(self.schedules)} schedules by the {self.rules} rules>"
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (persistence.to_json(self._findings),)

    def _decided(self, given: list[Any], out: NDArray[Any] | None) -> Decision:
        count, levels = threads.limit(), level_sizes(given)
        key = (count, out if out is None else out_dtype(out), *map(key_of, given), *levels)
        decision = self._decisions.get(key) or self._decisions.keep(
            key, Decision(self._question, self._variants, self._selector, given, count, out)
        )
        if decision.broken:
            message = (
                f"the operands break the frontier's constraint {' and '.join(map(repr, decision.broken))}: "
                "the result is right, but a faster schedule may have been dropped; widen the constraints"
            )
            warnings.warn(message, ConstraintWarning, stacklevel=3)
        return decision

    @cached_property
    def _selector(self) -> Selector | None:
        return None if self._findings.tuned else Selector(self._findings.plain, self._question.published)

    @cached_property
    def _variants(self) -> tuple[Variant, ...]:
        return tuple(map(Variant, self._selector.candidates)) if self._selector else self._findings.tuned

    @cached_property
    def _survivors(self) -> Survivors:
        """Made only for a question, since it may need the solver."""
        question = self._question
        region = Region(question.sizes, question.constraints, question.timeout)
        classes: dict[SymbolicCost, tuple[Schedule, ...]] = {}
        for schedule in self._findings.plain:
            cost = SymbolicCost.of(schedule, question.published)
            classes[cost] = (*classes.get(cost, ()), schedule)
        rules = Rules(question.published, question.skip, question.budget, region)
        return Survivors(question.expression, rules, classes, self.stages)


def _several(dtypes: Any) -> Sequence[Any]:
    return [dtypes] if isinstance(dtypes, str | type | np.dtype) else listed(dtypes, "dtypes")


def _unpickled(text: str) -> Frontier:
    return Frontier(persistence.from_json(text))
