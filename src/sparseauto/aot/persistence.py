"""Frontiers as versioned JSON: plain data, of which nothing is trusted on loading."""

from __future__ import annotations

import json
import math
from dataclasses import asdict, dataclass
from typing import Any

from sparseauto.aot.search_spec import SearchSpec
from sparseauto.aot.variants import Variant
from sparseauto.errors import Error, FileError
from sparseauto.files.streams import StrPath, checked_path, opened, replacing
from sparseauto.ir import serial
from sparseauto.ir.schedule import Schedule
from sparseauto.ir.serial import field, items
from sparseauto.notation.extents import WIDEST
from sparseauto.pruning.survivors import SearchStage

KIND = "sparseauto frontier"
VERSION = 1
MAX_BYTES = 2**28
_FIELDS = "kind version expression formats rules constraints skip budget timeout stages schedules tuned"


@dataclass(frozen=True, slots=True)
class Findings:
    """All that a search leaves: `plain` survived the symbolic stages, and `tuned` came from the last."""

    question: SearchSpec
    stages: tuple[SearchStage, ...]
    plain: tuple[Schedule, ...]
    tuned: tuple[Variant, ...]


def to_json(findings: Findings) -> str:
    question = findings.question
    data = {
        "kind": KIND,
        "version": VERSION,
        "expression": question.text,
        "formats": {name: serial.format_data(format) for name, format in question.formats.items()},
        "rules": question.rules,
        "constraints": [constraint.text for constraint in question.constraints],
        "skip": sorted(question.skip),
        "budget": question.budget,
        "timeout": question.timeout,
        "stages": [asdict(stage) for stage in findings.stages],
        "schedules": [serial.tree_data(schedule.root) for schedule in findings.plain],
        "tuned": [
            {
                "packed": sorted(variant.packed),
                "widths": dict(variant.widths),
                "tree": serial.tree_data(variant.schedule.root),
            }
            for variant in findings.tuned
        ],
    }
    lines = (f"  {json.dumps(name)}: {json.dumps(value)}" for name, value in data.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"


def write(path: StrPath, findings: Findings) -> None:
    with replacing(checked_path(path)) as stream:
        stream.write(to_json(findings).encode())


def read(path: StrPath) -> Findings:
    with opened(path) as source:
        source.stream.seek(0)
        if len(text := source.stream.read(MAX_BYTES + 1)) > MAX_BYTES:
            raise FileError(f"{source.name} is larger than any frontier: over {MAX_BYTES:,} bytes")
    try:
        return from_json(text)
    except FileError as error:
        raise FileError(f"{source.name}: {error}") from None


def from_json(text: str | bytes) -> Findings:
    data = serial.parse_json(text)
    if not isinstance(data, dict) or data.get("kind") != KIND:
        raise FileError(f'this is not a saved frontier, which has "kind": "{KIND}"')
    if (version := field(data, "version", int)) != VERSION:
        raise FileError(
            f"the frontier has version {version}, but this sparseauto reads version {VERSION}; "
            "upgrade it, or search again"
        )
    try:
        return _findings(data)
    except Error as error:
        raise FileError(f"the saved frontier is damaged, so search again: {error}") from None


def _findings(data: dict[str, Any]) -> Findings:
    if unknown := set(data) - set(_FIELDS.split()):
        raise FileError(f"no frontier has the field {min(unknown)!r}")
    question = SearchSpec.checked(
        field(data, "expression", str),
        {name: serial.read_format(format) for name, format in field(data, "formats", dict).items()},
        field(data, "rules", str),
        items(data, "constraints", str),
        items(data, "skip", int),
        field(data, "budget", int),
        field(data, "timeout", int if type(data.get("timeout")) is int else float),
    )
    plain = tuple(_schedule(question, tree) for tree in items(data, "schedules", dict))
    if not plain:
        raise FileError("it has no schedules")
    known = {*question.sizes.extents, *question.sizes.levels}
    for schedule in plain:
        if unknown := set((schedule.time + schedule.memory).symbols) - known:
            raise FileError(f"the cost of {schedule.brackets()} has the unknown size {min(unknown)}")
    tuned = tuple(_variant(question, variant) for variant in items(data, "tuned", dict))
    if tuned and question.published:
        raise FileError("the published rules tune nothing")
    if tuned and all(variant.widths for variant in tuned):
        raise FileError("no tuned variant serves all widths")
    return Findings(question, tuple(map(_stage, items(data, "stages", dict))), plain, tuned)


def _schedule(question: SearchSpec, tree: object) -> Schedule:
    return Schedule(question.expression, serial.read_tree(question.expression, tree))


def _variant(question: SearchSpec, data: object) -> Variant:
    packed = frozenset(items(data, "packed", str))
    dense = {a.name for a in question.expression.inputs if a.indices and not a.is_sparse}
    if not packed <= dense:
        raise FileError(f"{min(packed - dense)!r} is packed, but is no dense array")
    widths = field(data, "widths", dict)
    for index in widths:
        if index not in question.dense_indices or not 0 < field(widths, index, int) <= WIDEST:
            raise FileError(
                f"{index!r} is compiled in, but is no dense index with an extent from 1 to {WIDEST}"
            )
    return Variant(_schedule(question, field(data, "tree", dict)), packed, tuple(widths.items()))


def _stage(data: dict[str, Any]) -> SearchStage:
    classes = None if data.get("classes", 0) is None else field(data, "classes", int)
    seconds = field(data, "seconds", int if type(data.get("seconds")) is int else float)
    stage = SearchStage(field(data, "name", str), field(data, "schedules", int), classes, seconds)
    counts = (stage.schedules, classes or 0, seconds)
    if not stage.name.isprintable() or not all(0 <= count < math.inf for count in counts):
        raise FileError(f"the stage {stage.name!r} has an impossible name, count or time")
    return stage
