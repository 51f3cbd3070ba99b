"""Matrix Market, with its vector and tensor objects."""

from __future__ import annotations

import math
import re
from collections.abc import Callable

import numpy as np

from sparseauto.files.body import Body, Rows
from sparseauto.files.fields import detect_dialect, naturals, shown, words
from sparseauto.files.headings import is_heading
from sparseauto.files.lines import Line, Text
from sparseauto.files.listing import Listing, require_count
from sparseauto.files.rows import gather, joined
from sparseauto.files.stamp import find_stamp
from sparseauto.storage import MAX_EXTENT, MAX_MODES, Array, Entries, from_entries, require_dense

_BANNER = re.compile(r"\s*%+\s*matrixmarket\b", re.IGNORECASE)
_MODES = {"matrix": 2, "vector": 1, "tensor": None}
_FIELDS = {  # The dtype, and the numbers in a value.
    "real": ("float64", 1),
    "double": ("float64", 1),
    "integer": ("int64", 1),
    "unsigned-integer": ("uint64", 1),
    "complex": ("complex128", 2),
    "pattern": ("float64", 0),
}
_MIRRORS: dict[str, Callable[[Array], Array]] = {
    "symmetric": np.asarray,
    "skew-symmetric": np.negative,
    "hermitian": np.conjugate,
}


def find_banner(text: Text) -> Line | None:
    return next((line for line in text.comments if _BANNER.match(line.text)), None)


def read_market(text: Text) -> Listing | Array:
    """Return what a coordinate file lists, or the content of an array file."""
    banner = find_banner(text)
    if banner is None:
        raise text.error(1, "expected a banner such as '%%MatrixMarket matrix coordinate real general'")
    declared = words(Line(0, _BANNER.sub("", banner.text).lower()))
    choices = [list(_MODES), ["coordinate", "array"], list(_FIELDS), ["general", *_MIRRORS]]
    for word, allowed in zip([*declared, "", "", "", ""], choices, strict=False):
        if word not in allowed:
            raise text.error(banner.number, f"the banner has {shown(word)} for one of {', '.join(allowed)}")
    kind, layout, field, symmetry = declared[:4]
    listed = layout == "coordinate"
    if not text.head:
        raise text.error(text.comments[-1].number, "the file is truncated: the line of sizes is missing")
    size_line, *lines = text.head
    sizes = naturals(size_line) or []
    shape = tuple(sizes[: len(sizes) - listed])
    modes = None if text.source.suffix == ".ttx" else _MODES[kind]
    if not sizes or modes not in (None, len(shape)):
        expected = f"the extents of the {kind}" + " and its number of entries" * listed
        raise text.error(size_line.number, f"expected {expected}, but found {shown(size_line.text)}")
    if len(shape) > MAX_MODES or max(sizes) > MAX_EXTENT:
        raise text.error(size_line.number, f"the limits are {MAX_MODES} modes and extents of 2**63 - 1")
    if symmetry != "general" and (len(shape) != 2 or shape[0] != shape[1]):
        raise text.error(size_line.number, f"a {symmetry} matrix must be square, not of shape {shape}")
    if (field, layout) == ("pattern", "array") or (field, symmetry) == ("unsigned-integer", "skew-symmetric"):
        raise text.error(banner.number, f"there is no {symmetry} {layout} of field {field}")

    name, width = _FIELDS[field]
    dtype = np.dtype(name)
    stamp = find_stamp(text)
    if stamp and symmetry == "general" and field_of(stamp.dtype) == field:
        dtype = stamp.dtype
    start = lines[0].number + 1 if lines and is_heading(lines[0]) else size_line.number + 1
    dialect = detect_dialect([line for line in lines if line.number >= start])
    body = Body(text, start, dialect, len(shape) if listed else 0, width, dtype).without_empty_columns()
    return Listing(body, shape, sizes[-1], 1, symmetry) if listed else _read_array(body, shape, symmetry)


def field_of(dtype: np.dtype[np.generic]) -> str:
    return (
        "unsigned-integer" if dtype == np.uint64 else {"f": "real", "c": "complex"}.get(dtype.kind, "integer")
    )


def _read_array(body: Body, shape: tuple[int, ...], symmetry: str) -> Array:
    values = joined(body, gather(body)).values
    if symmetry == "general":
        require_count(body, math.prod(shape), len(values))
        require_dense(shape, values.dtype, "correct the line of sizes")
        return values.reshape(shape, order="F")
    offset = int(symmetry == "skew-symmetric")
    require_count(body, shape[0] * (shape[0] + 1) // 2 - offset * shape[0], len(values))
    columns, rows = np.triu_indices(shape[0], offset)
    matrix = np.zeros(shape, values.dtype)
    matrix[columns, rows] = _MIRRORS[symmetry](values)
    matrix[rows, columns] = values
    return matrix


def check_symmetry(listing: Listing, stored: Rows, rows_before: int = 0) -> None:
    """Refuse entries that contradict the symmetry that their file declares."""
    if listing.symmetry == "general":
        return
    (rows, columns), values = stored
    text, start = listing.body.text, listing.body.start
    if listing.symmetry == "skew-symmetric" and (faults := (rows == columns) & (values != 0)).any():
        line = text.line_of_row(start, rows_before + int(faults.argmax()))
        raise text.error(line, "a skew-symmetric matrix has only zeros on its diagonal")
    if _has_both_of_a_pair(listing, stored):
        message = (
            f"the file is {listing.symmetry} but lists an entry and its mirror image; declare it general"
        )
        raise text.error(None, message)


def mirrored(stored: Rows, symmetry: str) -> Rows:
    """Return the entries with the images that a symmetry implies."""
    if symmetry == "general":
        return stored
    (rows, columns), values = stored
    off_diagonal = rows != columns
    coords = [np.append(rows, columns[off_diagonal]), np.append(columns, rows[off_diagonal])]
    return Rows(coords, np.append(values, _MIRRORS[symmetry](values[off_diagonal])))


def _has_both_of_a_pair(listing: Listing, stored: Rows) -> bool:
    rows, columns = stored.coords
    above, below = rows < columns, rows > columns
    if not (above.any() and below.any()):
        return False
    assert listing.shape is not None
    folded = [np.minimum(rows, columns), np.maximum(rows, columns)]
    sides = from_entries(Entries(listing.shape, folded, above + 1j * below), "coo", owned=True).values
    return bool((sides.real * sides.imag).any())
