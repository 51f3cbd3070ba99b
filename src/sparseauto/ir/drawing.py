"""A schedule tree as a branched iteration graph, in SVG."""

from __future__ import annotations

from html import escape

from sparseauto.ir.printing import assignment, label, walked_names
from sparseauto.ir.tree import Assign, Forall, Stmt, Where, branches, target_of
from sparseauto.notation.text import show

_CHARACTER = 8  # pixels, at the font size below
_HEIGHT = 26
_ROW = 44
_GAP = 16
_DENSE, _SPARSE, _TEMPORARY, _LEAF = "#dbeafe", "#fed7aa", "#dcfce7", "#f4f4f5"


def svg(root: Stmt) -> str:
    """Draw a tree.

    Loops are round, and orange over stored coordinates. A producer is left of its consumer.
    """
    edges: list[str] = []
    boxes: list[str] = []
    width, rows = _place(root, (), 0, 0, edges, boxes)
    height = rows * _ROW
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" '
        f'viewBox="0 0 {width} {height}" role="img" aria-label="loop tree" '
        'font-family="monospace" font-size="13" text-anchor="middle">'
        f'<g stroke="#71717a">{"".join(edges)}</g>{"".join(boxes)}</svg>'
    )


def _look(stmt: Stmt, outer: tuple[Forall, ...]) -> tuple[str, str]:
    match stmt:
        case Assign():
            return assignment(stmt), _LEAF
        case Forall():
            return label(stmt, outer), _SPARSE if walked_names(stmt, outer) else _DENSE
        case Where(producer=producer):
            return show(target_of(producer)), _TEMPORARY
        case _:
            return "+", _TEMPORARY


def _box_width(text: str) -> int:
    return max(_HEIGHT, _CHARACTER * len(text) + 12)


def _width(stmt: Stmt, outer: tuple[Forall, ...]) -> int:
    inner = (*outer, stmt) if isinstance(stmt, Forall) else outer
    below = sum(_width(branch, inner) for branch in branches(stmt))
    return max(below, _box_width(_look(stmt, outer)[0]) + _GAP)


def _place(
    stmt: Stmt, outer: tuple[Forall, ...], left: int, row: int, edges: list[str], boxes: list[str]
) -> tuple[int, int]:
    """Draw `stmt` from `left` and `row` on. Returns its width, and the row after its last."""
    text, colour = _look(stmt, outer)
    width, box = _width(stmt, outer), _box_width(text)
    x, y = left + width // 2, row * _ROW + _ROW // 2
    corner = _HEIGHT // 2 if isinstance(stmt, Forall) else 3
    boxes.append(
        f'<rect x="{x - box // 2}" y="{y - _HEIGHT // 2}" width="{box}" height="{_HEIGHT}" rx="{corner}" '
        f'fill="{colour}" stroke="#71717a"/><text x="{x}" y="{y + 4}" fill="#18181b">{escape(text)}</text>'
    )
    inner = (*outer, stmt) if isinstance(stmt, Forall) else outer
    left += (width - sum(_width(branch, inner) for branch in branches(stmt))) // 2
    rows = row + 1
    for branch in branches(stmt):
        span, end = _place(branch, inner, left, row + 1, edges, boxes)
        edges.append(f'<line x1="{x}" y1="{y}" x2="{left + span // 2}" y2="{y + _ROW}"/>')
        left, rows = left + span, max(rows, end)
    return width, rows
