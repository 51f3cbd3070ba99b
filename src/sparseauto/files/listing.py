"""A text file that lists entries: hold its rows against its header, and settle what that leaves open."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import NamedTuple, NoReturn

import numpy as np

from sparseauto.errors import OperandError
from sparseauto.files.body import Body, Rows
from sparseauto.files.lines import warn_of_doubt
from sparseauto.files.rows import read_rows
from sparseauto.storage import MAX_EXTENT, MAX_MODES, index_dtype_for


class ReadOptions(NamedTuple):
    """The caller's answers to what a file may leave open."""

    shape: tuple[int, ...] | None = None
    base: int | tuple[int, ...] | None = None
    header: bool | None = None


class Doubt(NamedTuple):
    """A first line that is either the extents and the entry count, or an entry."""

    line: int
    numbers: list[int]
    as_entry: Rows | None  # None if it has another number of fields than the entries
    others_are_reals: bool = False
    writer_shows_points: bool = False  # It writes 3.0, so a bare 3 is not one of its values.


@dataclass(frozen=True)
class Listing:
    body: Body
    shape: tuple[int, ...] | None = None
    count: int | None = None
    base: int | None = None  # where the format fixes it
    symmetry: str = "general"
    is_graph: bool = False  # Both modes number the same nodes.
    doubt: Doubt | None = None


class Survey:
    """The number of rows and the range of each mode, found in one pass."""

    def __init__(self, modes: int, pieces: Iterable[Rows]) -> None:
        self.count = 0
        self.lows, self.highs = [MAX_EXTENT] * modes, [-1] * modes
        for rows in pieces:
            self.add(rows)

    def add(self, rows: Rows) -> None:
        self.count += len(rows.values)
        for mode, column in enumerate(rows.coords if len(rows.values) else ()):
            self.lows[mode] = min(self.lows[mode], int(column.min()))
            self.highs[mode] = max(self.highs[mode], int(column.max()))


class Settled(NamedTuple):
    listing: Listing  # with a doubt only if that line is an entry
    shape: tuple[int, ...]
    bases: tuple[int, ...]

    def entries(self, pieces: Iterable[Rows]) -> Iterator[Rows]:
        """Yield the rows as stored, counted from 0. Their arrays are reused."""
        dtype = index_dtype_for(self.shape)
        doubt = self.listing.doubt
        for rows in itertools.chain([deepcopy(doubt.as_entry)] if doubt and doubt.as_entry else [], pieces):
            coords = [np.subtract(c, base, out=c) for c, base in zip(rows.coords, self.bases, strict=True)]
            yield Rows([column.astype(dtype, copy=False) for column in coords], rows.values)


def settle(listing: Listing, pieces: Iterable[Rows], options: ReadOptions) -> Settled:
    body = listing.body
    if body.modes > MAX_MODES:
        raise body.text.error(body.start, f"there are {body.modes} modes; the limit is {MAX_MODES}")
    survey = Survey(body.modes, pieces)
    if doubt := listing.doubt:
        if listing.is_graph:
            _question_counts(body, doubt, survey)
        elif _is_header(body, doubt, survey, options):
            listing = replace(listing, shape=tuple(doubt.numbers[:-1]), count=doubt.numbers[-1], doubt=None)
        if listing.doubt and doubt.as_entry:
            survey.add(doubt.as_entry)
        else:
            listing = replace(listing, doubt=None)
    if listing.count is not None:
        require_count(body, listing.count, survey.count)
    shape = options.shape if listing.shape is None else listing.shape
    if shape is not None and (len(shape) != body.modes or options.shape not in (None, shape)):
        found = f"{body.modes} modes" if listing.shape is None else f"shape {listing.shape}"
        raise body.text.error(None, f"the file has {found}, but shape={options.shape} was given")
    if listing.is_graph and (shape is None or shape[0] == shape[1]):
        survey.lows, survey.highs = [min(survey.lows)] * 2, [max(survey.highs)] * 2
    bases = _bases(listing, survey, shape, options.base)
    if shape is None:
        shape = tuple(max(high + 1 - base, 0) for high, base in zip(survey.highs, bases, strict=True))
    if max(shape, default=0) > MAX_EXTENT:
        raise body.text.error(None, f"shape {shape} has an extent beyond the limit of 2**63 - 1")
    ranges = zip(survey.lows, survey.highs, bases, shape, strict=True)
    if any(low < base or high >= extent + base for low, high, base, extent in ranges):
        _refuse_range(listing, shape, bases)
    return Settled(listing, shape, bases)


def require_count(body: Body, declared: int, found: int) -> None:
    if found != declared:
        cause = "the file is truncated" if found < declared else "the file goes on too long"
        line = body.text.line_of_row(body.start, declared) or body.start - 1
        raise body.text.error(line, f"{cause}: its header declares {declared} entries, but it has {found}")


def _question_counts(body: Body, doubt: Doubt, survey: Survey) -> None:
    """Warn if the first line of an edge list fits its counts of nodes and edges."""
    *extents, count = doubt.numbers
    highest = max(survey.highs)
    fits = survey.count in (count, 2 * count) and highest <= max(extents, default=highest)
    if doubt.as_entry:
        if fits and survey.count:
            message = "this is read as an edge, but it fits the counts of nodes and edges; "
            body.text.warn(doubt.line, message + "pass header=True to skip it, or header=False to keep it")
    elif fits or (not extents and count - 1 <= highest <= count):
        body.text.warn(
            doubt.line, "this is skipped as the counts of nodes or edges; pass header=True if it is"
        )
    else:
        message = f"this is neither an edge nor the counts of the {survey.count} edges below it; "
        raise body.text.error(doubt.line, message + "pass header=True to skip it")


def _is_header(body: Body, doubt: Doubt, survey: Survey, options: ReadOptions) -> bool:
    *extents, count = doubt.numbers
    if options.header is not None:
        return options.header
    if options.shape not in (None, tuple(extents)):
        return False
    holds_all = all(high <= extent for high, extent in zip(survey.highs, extents, strict=True))
    counts_all = count == survey.count
    if holds_all and counts_all:
        if options.shape is not None or doubt.others_are_reals:
            return True
        reading = f"a header; pass shape={tuple(extents)} if it is the header"
    elif doubt.writer_shows_points and (holds_all or counts_all) and survey.count > 1:
        reading = f"a header that disagrees with the {survey.count} entries below it"
    else:
        return False
    raise body.text.error(doubt.line, f"this may be {reading}; pass header=False if it is an entry")


def _bases(
    listing: Listing, survey: Survey, shape: tuple[int, ...] | None, given: int | tuple[int, ...] | None
) -> tuple[int, ...]:
    """Return the first coordinate of each mode: a 0 proves 0, and one equal to the extent proves 1."""
    text, modes = listing.body.text, listing.body.modes
    given = listing.base if given is None else given
    if isinstance(given, tuple) and len(given) != modes:
        raise OperandError(f"base={given} must have one number for each of the file's {modes} modes")
    if given is not None:
        return given if isinstance(given, tuple) else (given,) * modes
    proved = [
        1 if shape and survey.highs[mode] >= shape[mode] else 0 if survey.lows[mode] <= 0 else None
        for mode in range(modes)
    ]
    if min(survey.lows, default=0) < 0 or None not in proved:
        return tuple(1 if base is None else base for base in proved)
    if 0 not in proved and (not listing.is_graph or 1 in proved or not survey.count):
        return (1,) * modes
    if 0 in proved and 1 not in proved and shape is not None:
        return (0,) * modes
    likely = tuple(1 if base is None else base for base in proved)
    if 0 in proved:
        zeros = [mode for mode in range(modes) if proved[mode] == 0]
        question = (
            f"only modes {zeros} have a coordinate 0; pass base=0 if all count from 0, or base={likely}"
        )
    else:
        question = "no node is numbered 0; pass base=1 if nodes count from 1, or base=0"
    # Where most modes start right at 1, that is taken for their base, as SPLATT does, but not silently.
    if 2 * likely.count(1) > modes and list(likely) == survey.lows:
        warn_of_doubt(f"{text.source.name}: read with base={likely}, since {question}")
        return likely
    raise text.error(None, question)


def _refuse_range(listing: Listing, shape: tuple[int, ...], bases: tuple[int, ...]) -> NoReturn:
    body = listing.body._replace(start=listing.doubt.line) if listing.doubt else listing.body
    seen = 0
    for rows in read_rows(body):
        ranges = zip(rows.coords, bases, shape, strict=True)
        outside = np.array([(column < base) | (column >= base + extent) for column, base, extent in ranges])
        if outside.any():
            row, mode = map(int, np.argwhere(outside.T)[0])
            found = rows.coords[mode][row]
            raise body.text.error(
                body.text.line_of_row(body.start, seen + row),
                f"coordinate {found} is out of range: mode {mode} runs from {bases[mode]} to "
                f"{shape[mode] + bases[mode] - 1}"
                + ("; pass base=0 if it counts from 0" if found == 0 else ""),
            )
        seen += len(rows.values)
    raise body.text.error(None, "the file changed while it was read")
