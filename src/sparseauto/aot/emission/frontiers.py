"""Emitting a frontier: the variants that C can run alone, and the costs by which it chooses among them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from functools import reduce
from pathlib import Path

from sparseauto.aot.emission.files import Destination, refusal, require_emittable, write
from sparseauto.aot.emission.runners import Runner, runner
from sparseauto.aot.emission.selector import fitted_time
from sparseauto.aot.emission.terms import Terms
from sparseauto.aot.persistence import Findings
from sparseauto.aot.refinement import MOST_GENERAL, cover, picks
from sparseauto.aot.samples import SampleProblem, likely_widths, samples
from sparseauto.aot.search_spec import SearchSpec
from sparseauto.aot.variants import KernelForm, Variant, Widths
from sparseauto.api.adoption import adopted
from sparseauto.errors import ScheduleError
from sparseauto.ir.polynomial import Polynomial
from sparseauto.ir.schedule import Schedule
from sparseauto.ir.tracking import tracked, with_tensor
from sparseauto.ir.tree import stages, target_of
from sparseauto.pruning.locality import strides
from sparseauto.pruning.selection import Selector, weighed_time

_SAMPLES, _SPECIAL_SAMPLES = 128, 36  # to fit times to, for any widths and for each set of likely ones
_COVERED = 32  # samples to choose variants by
_MOST_SPECIAL = 3  # variants for each set of likely widths
_RUNNERS_UP = 4  # sought at each sample, if the best schedules convert operands


def emit_frontier(findings: Findings, destination: Destination) -> tuple[Path, Path]:
    """Write C for the schedules that a search found."""
    question, dtype = findings.question, destination.dtype
    require_emittable(question.expression, question.specimen(dtype)[0].kernel_dtype, dtype)
    terms = Terms(question.expression, question.sizes.extents, question.sizes.levels)
    drawn = {
        widths: samples(question, _SPECIAL_SAMPLES, [dtype], may_keep=False, widths=[widths] * 2)
        for widths in (likely_widths(question) if findings.tuned else ())
    }
    drawn = {widths: [s for s in drawn[widths] if s.has(widths)] for widths in drawn}
    drawn[()] = samples(question, _SAMPLES, [dtype], may_keep=False)
    runners, is_tuned = _runners(findings, terms, destination, drawn)
    choice = "\n".join(
        terms.if_widths(widths, _choice(question, terms, list(runners), widths, group if is_tuned else None))
        for widths, group in drawn.items()
        if any(variant.widths == widths for variant in runners)
    )
    return write(
        destination, terms, [each.text for each in question.constraints], [*runners.values()], choice
    )


def _runners(
    findings: Findings, terms: Terms, destination: Destination, drawn: Mapping[Widths, list[SampleProblem]]
) -> tuple[dict[Variant, Runner], bool]:
    """Return the tuned variants that C can run alone, or else such plain ones; and whether they are tuned."""
    question, reasons = findings.question, list[ScheduleError]()
    binding = question.specimen(destination.dtype)[0]

    def runner_of(variant: Variant) -> Runner:
        spec, kernel = variant.lowered(binding, KernelForm(destination.is_wide))
        tree = tracked(adopted(variant.schedule, binding), spec.exact)
        made = runner(
            terms, variant.schedule.brackets(), tree, spec, kernel, drawn[variant.widths][0].problem
        )
        costed = _on_shared_patterns(variant.schedule)
        if unknown := set((costed.time + costed.memory).symbols).difference(terms.sizes):
            raise ScheduleError(f"its cost depends on {min(unknown)}, which is no size of an operand")
        return made

    def runnable(schedules: Iterable[Schedule]) -> list[Schedule]:
        found = []
        for schedule in dict.fromkeys(schedules):
            try:
                runner_of(Variant(schedule))
                found.append(schedule)
            except ScheduleError as error:
                reasons.append(error)
        return found

    tuned = runnable(variant.schedule for variant in findings.tuned)
    if reasons:
        tuned += runnable(picks(question, drawn[()], _RUNNERS_UP))
    variants = [
        variant
        for widths, group in reversed(list(drawn.items()))  # the general ones first
        for variant in cover(tuned, group[:_COVERED], _MOST_SPECIAL if widths else MOST_GENERAL, widths)
    ]
    if not variants:
        variants = list(map(Variant, runnable(Selector(findings.plain, question.published).candidates)))
    if not variants:
        raise refusal("frontier", reasons[0])
    chosen = {variant: runner_of(variant) for variant in variants}
    results = chosen[variants[0]].results
    return {variant: each for variant, each in chosen.items() if each.results == results}, bool(tuned)


def _choice(
    question: SearchSpec,
    terms: Terms,
    variants: list[Variant],
    widths: Widths,
    drawn: Sequence[SampleProblem] | None,
) -> str:
    """Return the C that picks a variant for `widths`, by times fitted at `drawn` or by stages 4 and 5."""
    rows, fitting = [], [variant for variant in variants if variant.widths == widths]
    for variant in fitting:
        schedule = _on_shared_patterns(variant.schedule)
        if drawn:
            costs = fitted_time(question, variant, schedule, drawn), schedule.memory, Polynomial()
        else:
            costs = weighed_time(schedule, question.published), schedule.memory, strides(schedule.root)
        rows.append("    {" + ",\n     ".join(map(terms.polynomial, costs)) + "},")
    capacity = f"{question.budget}.0" if drawn else "SA_CACHE_BYTES / 2.0 / sizeof(real)"
    choosing = f"  return {variants.index(fitting[0])} + sa_choose(costs, {len(fitting)}, {capacity});"
    return "\n".join(["  const sa_cost costs[] = {", *rows, "  };", choosing])


def _on_shared_patterns(schedule: Schedule) -> Schedule:
    """Return `schedule` with each temporary on a pattern read as it is written."""
    shared = [target for target in map(target_of, stages(schedule.root)) if target.pattern_source]
    return Schedule(schedule.expression, reduce(with_tensor, shared, schedule.root))
