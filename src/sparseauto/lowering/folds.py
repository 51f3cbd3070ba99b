"""Summing across the lanes of vectors, several vectors at a time."""

from __future__ import annotations

from sparseauto.lowering.function import Function
from sparseauto.lowering.numbers import Value

# Shuffles within this many bytes are the quickest on every processor.
_SEGMENT = 16


def join(out: Function, algebra: str, wide: Value, narrow: Value) -> Value:
    """A vector as wide as `narrow` with the same sum as both."""
    while wide.lanes > narrow.lanes:
        wide = _halve(out, algebra, wide, wide, wide.lanes, wide.lanes // 2)
    return out.define(out.unit.combine(algebra, wide.text, narrow.text, narrow.lanes), narrow.lanes)


def fold(out: Function, algebra: str, vectors: list[Value]) -> list[Value]:
    """The sum of each vector's lanes. Each step halves the partial sums of two vectors into one."""
    lanes = vectors[0].lanes
    batch = min(lanes, 1 << (len(vectors).bit_length() - 1))
    group, span, segment = vectors[:batch], lanes, _SEGMENT // out.numbers.dtype.itemsize
    if batch < segment:
        segment = 1
    # First each segment comes to hold one partial sum for each of as many vectors as it has lanes.
    while len(group) > batch // segment:
        group = [
            _add_neighbours(out, algebra, a, b, segment) for a, b in zip(group[::2], group[1::2], strict=True)
        ]
    while span > segment:
        if len(group) > 1:
            group = [
                _halve(out, algebra, a, b, span, lanes) for a, b in zip(group[::2], group[1::2], strict=True)
            ]
        else:
            group = [_halve(out, algebra, group[0], group[0], span, group[0].lanes // 2)]
        span //= 2
    sums = [Value(f"{group[0].text}[{lane}]", 1) for lane in range(batch)] if batch > 1 else group
    return sums + (fold(out, algebra, vectors[batch:]) if vectors[batch:] else [])


def _add_neighbours(out: Function, algebra: str, a: Value, b: Value, segment: int) -> Value:
    """In each segment, the sums of neighbouring lanes of `a`, then those of `b`."""
    starts = (start + source for start in range(0, a.lanes, segment) for source in (0, a.lanes))
    return _add_shuffled(
        out, algebra, a, b, [start + lane for start in starts for lane in range(0, segment, 2)], 1
    )


def _halve(out: Function, algebra: str, a: Value, b: Value, span: int, lanes: int) -> Value:
    """Adds the upper half of each run of `span` lanes to its lower half, giving `lanes` lanes."""
    if lanes == 1:
        return out.define(out.unit.combine(algebra, f"{a.text}[0]", f"{a.text}[1]", 1), 1)
    lower = [lane for lane in range(2 * a.lanes) if lane % span < span // 2]
    return _add_shuffled(out, algebra, a, b, lower[:lanes], span // 2)


def _add_shuffled(out: Function, algebra: str, a: Value, b: Value, chosen: list[int], distance: int) -> Value:
    halves = [
        f"SHUFFLE(v{len(chosen)}, {a.text}, {b.text}, {', '.join(str(lane + shift) for lane in chosen)})"
        for shift in (0, distance)
    ]
    return out.define(out.unit.combine(algebra, halves[0], halves[1], len(chosen)), len(chosen))
