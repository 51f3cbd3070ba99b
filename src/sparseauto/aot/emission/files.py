"""Choosing the variants that C can run alone, and writing them with their dispatcher."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np

from sparseauto.aot.emission.interface import Interface, printable
from sparseauto.aot.emission.runners import Runner, numbered, runner
from sparseauto.aot.emission.selector import fitted_time
from sparseauto.aot.emission.terms import Terms
from sparseauto.aot.persistence import Findings
from sparseauto.aot.refinement import MOST_GENERAL, cover, picks
from sparseauto.aot.samples import Sample, samples
from sparseauto.aot.search_spec import SearchSpec
from sparseauto.aot.variants import Form, Variant
from sparseauto.api.adoption import adopted
from sparseauto.codegen.prelude import c_type
from sparseauto.errors import OperandError, OperandTypeError, ScheduleError
from sparseauto.files.streams import StrPath, checked_path, replacing
from sparseauto.ir.polynomial import Polynomial
from sparseauto.ir.schedule import Schedule
from sparseauto.ir.tracking import tracked
from sparseauto.machine import host
from sparseauto.pruning.locality import strides
from sparseauto.pruning.selection import Selector, weighed_time
from sparseauto.runtime import support
from sparseauto.runtime.grouping import setting_of
from sparseauto.scheduler.prediction import predict

_SAMPLES, _COVERED = 128, 32  # to fit times to, and to choose variants by
_RUNNERS_UP = 4  # sought at each sample, if the best schedules convert operands
_KEYWORDS = (
    "asm auto bool break case catch char class const continue default delete do double else enum extern "
    "false float for goto if inline int long main namespace new operator private public register restrict "
    "return short signed sizeof static struct switch template this throw true try typedef typeof union "
    "unsigned using virtual void volatile while"
)
_OURS = re.compile(r"(?i:sa)(_.*)?|real|v\d+|INLINE|OUT_OF_LINE|RARELY|\w+_t")
_QUIET = "\n".join(
    f'#pragma GCC diagnostic ignored "-W{warning}"'
    for warning in (
        "pragmas",
        "unknown-warning-option",
        "psabi",
        "missing-braces",
        "missing-field-initializers",
        "unused",
        "unused-but-set-variable",
        "unused-function",
        "unused-parameter",
        "unused-variable",
    )
)


def emit(
    findings: Findings, path: StrPath, name: str | None, dtype: np.dtype[Any], is_wide: bool
) -> tuple[Path, Path]:
    question, code_path = findings.question, checked_path(path)
    if code_path.suffix != ".c" or re.search(r'["\\\x00-\x1f]|\?\?', code_path.name):
        raise OperandError(f"{str(code_path)!r} must be a plain name that ends in .c, such as kernel.c")
    name = re.sub("[^A-Za-z0-9]", "_", code_path.stem) if name is None else name
    if not isinstance(name, str) or not re.fullmatch("[A-Za-z][A-Za-z0-9_]*", name):
        raise OperandError(f"{name!r} cannot name a C function; give name='kernel' or the like")
    if dtype.name not in ("float32", "float64") or question.specimen(dtype)[0].kernel_dtype != dtype:
        raise OperandTypeError(
            f"emitted C computes with real float32 or float64 numbers, and not {dtype} here"
        )
    if question.has_diagonals:
        raise ScheduleError("emitted C takes no diagonals; pass the diagonal as an operand of its own")

    drawn = samples(question, _SAMPLES, [dtype], may_keep=False)
    runners, is_tuned = _runners(findings, dtype, is_wide, drawn)
    index = f"int{64 if is_wide else 32}_t"
    interface = Interface(question, name, runners[0].kernel.stages[-1].target, c_type(dtype), index)
    parts = [
        *_shared_code(question, runners, index),
        *_kernels(runners),
        _dispatcher(question, runners, drawn if is_tuned else None),
    ]
    if name in _KEYWORDS.split() or _OURS.fullmatch(name) or re.search(rf"\b{name}\(", "\n".join(parts)):
        raise OperandError(
            f"C or the emitted code has a use for {name!r}; give name='{name}_kernel' or the like"
        )

    header_path = code_path.with_suffix(".h")
    opening = f'/* Written by sparseauto. The header says how to call it. */\n#include "{header_path.name}"'
    with replacing(code_path) as code, replacing(header_path) as header:
        code.write("\n\n".join([opening, _QUIET, *parts, interface.functions() + "\n"]).encode())
        header.write(interface.header().encode())
    return code_path, header_path


def _runners(
    findings: Findings, dtype: np.dtype[Any], is_wide: bool, drawn: list[Sample]
) -> tuple[list[Runner], bool]:
    """Tuned variants that C can run alone, or else such plain ones; and whether they are tuned."""
    question, reasons = findings.question, list[ScheduleError]()
    binding = question.specimen(dtype)[0]

    def runner_of(variant: Variant) -> Runner:
        spec, kernel = variant.lowered(binding, Form(is_wide))
        tree, problem = tracked(adopted(variant.schedule, binding), spec.exact), drawn[0].problem
        results, workloads = [kernel.stages[-1].target.name], predict(tree, problem).workloads
        setting = setting_of(tree, kernel, spec, results, workloads, problem.extents)
        return runner(question, variant, kernel, setting)

    def runnable(schedules: Iterable[Schedule]) -> list[Schedule]:
        found = []
        for schedule in dict.fromkeys(schedules):
            try:
                found.append(runner_of(Variant(schedule)).variant.schedule)
            except ScheduleError as error:
                reasons.append(error)
        return found

    tuned = runnable(variant.schedule for variant in findings.tuned)
    if reasons:
        tuned += runnable(picks(question, drawn, _RUNNERS_UP))
    variants = cover(tuned, drawn[:_COVERED], MOST_GENERAL)
    if not variants:
        variants = list(map(Variant, runnable(Selector(findings.plain, question.published).candidates)))
    if not variants:
        raise ScheduleError(
            f"no schedule of this frontier can be emitted: {reasons[0]}. Emitted C reads each operand as it "
            "is stored, and writes a dense result or one on the pattern of an operand; "
            "call the frontier from Python"
        )
    chosen = list(map(runner_of, variants))
    result = chosen[0].kernel.stages[-1].target
    return [each for each in chosen if each.kernel.stages[-1].target == result], bool(tuned)


def _shared_code(question: SearchSpec, runners: Sequence[Runner], index: str) -> list[str]:
    counts = {
        "INDICES": len(question.sizes.extents),
        "OPERANDS": len(question.formats),
        "LEVELS": max((format.ndim for format in question.formats.values()), default=0),
    }
    return [
        "\n".join(dict.fromkeys(text for each in runners for text in each.kernel.definitions)),
        support.launch_source(host().vector_bytes),
        "\n".join(f"#define SA_{name} {max(count, 1)}" for name, count in counts.items()),
        f"typedef {index} sa_index;",
        resources.files(__package__).joinpath("driver.c").read_text(),
    ]


def _kernels(runners: Sequence[Runner]) -> list[str]:
    parts = []
    for number, each in enumerate(runners):
        source = "\n\n".join(each.kernel.parts)
        run = f"static int sa_runner{number}(const sa_call *call, real *result) {{\n{each.text}\n}}"
        parts.append(f"/* {_title(each)} */\n{numbered(source.strip(), number, run)}")
    return parts


def _dispatcher(question: SearchSpec, runners: Sequence[Runner], drawn: Sequence[Sample] | None) -> str:
    """With `drawn`, times are fitted to the cost model there. Without, stages 4 and 5 choose."""
    terms, rows = Terms(question), []
    for each in runners:
        schedule = each.costed
        if drawn:
            costs = fitted_time(question, each, drawn), schedule.memory, Polynomial()
        else:
            costs = weighed_time(schedule, question.published), schedule.memory, strides(schedule.root)
        rows.append("    {" + ",\n     ".join(map(terms.polynomial, costs)) + "},")
    capacity = f"{question.budget}.0" if drawn else "SA_CACHE_BYTES / 2.0 / sizeof(real)"
    functions = ", ".join(f"sa_runner{number}" for number in range(len(runners)))
    lines = [
        f"#ifndef SA_CACHE_BYTES\n#define SA_CACHE_BYTES {host().l3} /* the last-level cache */\n#endif\n",
        f"static int (*const sa_runners[])(const sa_call *, real *) = {{{functions}}};",
        "static const char *const sa_schedules[] = {",
        *(f'  "{_title(each)}",' for each in runners),
        "};\n",
        "static int sa_select(const sa_call *call) {",
        "  const sa_cost costs[] = {",
        *rows,
        "  };",
        f"  return sa_choose(costs, {len(runners)}, {capacity});",
        "}",
    ]
    return "\n".join(lines)


def _title(runner: Runner) -> str:
    return printable(runner.variant.schedule.brackets())
