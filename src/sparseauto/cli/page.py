"""The page of `explain --html`. It has no scripts and loads nothing, and every name in it is escaped."""

from __future__ import annotations

import io
from collections.abc import Sequence
from contextlib import suppress
from html import escape
from importlib.resources import files
from itertools import combinations, islice
from string import Template

import numpy as np

import sparseauto as sa
from sparseauto.cli.job import Request
from sparseauto.cli.pictures import Point, frontier, pattern
from sparseauto.cli.report import byte_size, duration, summary
from sparseauto.ir.drawing import svg
from sparseauto.notation.text import show

_VIEWS = 3  # pairs of modes drawn for one operand


def page(
    job: Request, plan: sa.Plan, explanation: str, alternatives: Sequence[tuple[sa.Schedule, sa.Cost]]
) -> str:
    points = [
        Point(cost, other.brackets(), "other") for other, cost in alternatives if other != plan.schedule
    ]
    figures = {
        "predicted time": duration(plan.cost.seconds),
        "temporaries": byte_size(plan.cost.temporary_bytes),
        "iterations": f"{plan.cost.iterations:,}",
    }
    with suppress(sa.Error):  # it may not fit in memory
        unfused = job.unfused_plan()
        points.append(Point(unfused.cost, unfused.schedule.brackets(), "unfused"))
        figures["unfused nest, vectorised"] = duration(unfused.cost.seconds)
    points.append(Point(plan.cost, plan.schedule.brackets(), "pick"))
    return Template(files(__package__).joinpath("page.html").read_text(encoding="utf-8")).substitute(
        expression=escape(show(job.expression)),
        figures="".join(f"<li><b>{value}</b>{name}</li>" for name, value in figures.items()),
        operands="".join(_operand(job, name) for name in job.operands),
        tree=svg(plan.schedule.root),
        frontier=frontier(points),
        explanation=escape(explanation),
        source=_highlighted(plan.source),
    )


def _operand(job: Request, name: str) -> str:
    tensor = job.operands[name]
    access = next(access for access in job.expression.inputs if access.name == name)
    if tensor.format.is_dense:
        views = [('<div class="pattern dense">dense</div>', "")]
    elif tensor.ndim == 1:
        views = [(pattern(tensor.coords[0], np.zeros(tensor.nnz), tensor.shape[0], 1), "")]
    else:
        coords, shape, indices = tensor.coords, tensor.shape, access.indices
        views = [
            (pattern(coords[a], coords[b], shape[a], shape[b]), f"{indices[a]} down, {indices[b]} across")
            for a, b in islice(combinations(range(tensor.ndim), 2), _VIEWS)
        ]
    drawn = "".join(f"<div>{picture}<small>{escape(label)}</small></div>" for picture, label in views)
    return (
        f"<figure><figcaption><code>{escape(show(access))}</code> {escape(job.sources[name])}"
        f'<small>{escape(summary(tensor))}</small></figcaption><div class="views">{drawn}</div></figure>'
    )


def _highlighted(source: str) -> str:
    from rich.console import Console
    from rich.syntax import Syntax

    console = Console(file=io.StringIO(), record=True)
    console.print(
        Syntax("", "c", theme="friendly", background_color="default").highlight(source), soft_wrap=True
    )
    return console.export_html(inline_styles=True, code_format="{code}")
