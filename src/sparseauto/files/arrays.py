"""NumPy's `.npy`, and the `.npz` of SciPy and of pydata/sparse. Nothing is unpickled."""

from __future__ import annotations

import io
import math
import warnings
import zipfile
from typing import IO

import numpy as np

from sparseauto.errors import FileError, OperandError, OperandTypeError
from sparseauto.files.streams import OpenFile
from sparseauto.storage import Array, Entries, checked_shape, foreign, require_memory

NPY_MAGIC = b"\x93NUMPY"
ZIP_MAGIC = (b"PK\x03\x04", b"PK\x05\x06")
_LONGEST_HEADER = 1 << 16


def read_npy(stream: IO[bytes], name: str) -> Array:
    try:
        major, _ = np.lib.format.read_magic(stream)
        header = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
        prefix = stream.read(2 if major == 1 else 4)
        if (length := int.from_bytes(prefix, "little")) > _LONGEST_HEADER:  # NumPy would read it all first.
            raise ValueError(f"it claims {length:,} bytes")
        with warnings.catch_warnings(action="ignore"):
            shape, fortran_order, dtype = header(io.BytesIO(prefix + stream.read(length)))
    except Exception as error:  # The header is a Python literal, whose parser raises many kinds.
        raise FileError(f"{name} has a damaged .npy header: {error}") from None
    if dtype.kind not in "biufcSU" or not dtype.itemsize:
        raise FileError(f"{name} holds {dtype}, not numbers, and is never unpickled; save a numeric array")
    size = math.prod(shape) * dtype.itemsize
    data = bytearray()  # grows with what the file really holds, whatever its header claims
    while len(data) < size and (part := stream.read(min(size - len(data), 1 << 24))):
        require_memory(len(data), f"reading {name}", "split the file")
        data += part
    if len(data) != size or stream.read(1):
        raise FileError(f"{name} is truncated or damaged: its data do not fill the shape {shape} exactly")
    try:
        return np.frombuffer(data, dtype).reshape(shape, order="F" if fortran_order else "C")
    except (ValueError, TypeError, OverflowError) as error:
        raise FileError(f"{name} has the impossible shape {shape}: {error}") from None


def read_npz(source: OpenFile) -> Entries | Array:
    arrays = {}
    try:
        with zipfile.ZipFile(source.stream) as archive:
            for member in archive.namelist():
                if not member.endswith(".npy"):
                    raise FileError(f"{source.name} is a zip archive that holds {member}; unpack it first")
                with archive.open(member) as stream:
                    arrays[member.removesuffix(".npy")] = read_npy(stream, f"{source.name}: {member}")
    except FileError:
        raise
    except (RuntimeError, ValueError, OverflowError) as error:
        raise FileError(f"{source.name} is damaged or encrypted: {error}") from None
    if len(arrays) == 1:
        return arrays.popitem()[1]
    try:
        return _entries(arrays, source.name)
    except KeyError as error:
        raise FileError(
            f"{source.name} holds the arrays {sorted(arrays)} but no {error}; "
            "expected one array, or a file from scipy.sparse.save_npz or sparse.save_npz"
        ) from None
    except (OperandError, OperandTypeError) as error:
        raise FileError(str(error)) from None


def _entries(arrays: dict[str, Array], name: str) -> Entries:
    shape, data = checked_shape(arrays["shape"].tolist(), name), arrays["data"]
    if "fill_value" in arrays:
        foreign.require_zero_fill(arrays["fill_value"], name)
    if "coords" in arrays:
        return foreign.listed_entries(shape, np.atleast_2d(arrays["coords"]), data, name)
    if "compressed_axes" in arrays:
        if len(shape) == 1:
            return foreign.listed_entries(shape, [arrays["indices"]], data, name)
        row_modes = checked_shape(arrays["compressed_axes"].tolist(), name)
        return foreign.compressed_entries(shape, row_modes, arrays["indptr"], arrays["indices"], data, name)
    match arrays["format"].tolist():
        case "coo" | b"coo":
            return foreign.listed_entries(shape, [arrays["row"], arrays["col"]][-len(shape) :], data, name)
        case "csr" | b"csr":
            row_modes = () if len(shape) == 1 else (0,)
        case "csc" | b"csc":
            row_modes = (1,)
        case "bsr" | b"bsr":
            return foreign.block_entries(shape, arrays["indptr"], arrays["indices"], data, name)
        case "dia" | b"dia":
            return foreign.diagonal_entries(shape, arrays["offsets"], data, name)
        case unknown:
            raise FileError(f"{name} has the unknown sparse format {unknown!r}")
    return foreign.compressed_entries(shape, row_modes, arrays["indptr"], arrays["indices"], data, name)
