"""Write a tensor so that it reads back exactly."""

from __future__ import annotations

import io
import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from sparseauto.errors import FileError, OperandTypeError
from sparseauto.files.market import field_of
from sparseauto.files.stamp import DTYPES, Stamp
from sparseauto.files.streams import StrPath, checked_path, content_suffix, replacing
from sparseauto.formats import Format
from sparseauto.storage import Array, Tensor, as_tensor, convert, dense_view, family, scipy_format

_ROWS_AT_ONCE = 1 << 16


def write(path: StrPath, x: Any) -> None:
    """Write `x`, anything that `sparseauto.tensor` takes, in the format that the path's suffix names.

    That is `.mtx`, `.ttx`, `.tns`, `.npy` or `.npz`, perhaps followed by `.gz`, `.bz2` or `.xz`.
    The file appears whole or not at all.
    """
    file = checked_path(path)
    suffix = written_suffix(file)
    tensor = as_tensor(x, "the tensor to write")
    if suffix not in (".npy", ".npz") and tensor.dtype.name not in DTYPES:
        raise OperandTypeError(f"{tensor.dtype} would not read back exactly from text; write .npy or .npz")
    with replacing(file) as stream:
        match suffix:
            case ".npy":
                dense = dense_view(tensor) if tensor.format.is_dense else tensor.to_numpy()
                np.lib.format.write_array(stream, dense, allow_pickle=False)
            case ".npz":
                _write_npz(stream, _npz_arrays(tensor, for_pydata=family(x) == "pydata"))
            case ".tns":
                _write_frostt(stream, tensor)
            case _:
                _write_market(stream, tensor, is_ttx=suffix == ".ttx")


def written_suffix(file: Path) -> str:
    """Return the suffix that says how to write `file`, or refuse it."""
    suffix = content_suffix(file.name)
    if suffix not in (".mtx", ".ttx", ".tns", ".npy", ".npz"):
        raise FileError(
            f"cannot write {file}: its name must end in .mtx, .ttx, .tns, .npy or .npz, "
            "perhaps followed by .gz, .bz2 or .xz"
        )
    return suffix


def _write_frostt(stream: IO[bytes], tensor: Tensor) -> None:
    if tensor.ndim:
        tensor = as_tensor(tensor, "the tensor to write", "coo")
    stream.write(f"# {Stamp(tensor.dtype, tensor.shape, tensor.nnz)}\n".encode())
    _write_rows(stream, tensor.coords, tensor.values)


def _write_market(stream: IO[bytes], tensor: Tensor, *, is_ttx: bool) -> None:
    kind = "tensor" if is_ttx else {1: "vector", 2: "matrix"}.get(tensor.ndim, "tensor")
    is_array = tensor.format.is_dense and tensor.ndim > 0
    sizes = tensor.shape if is_array else (*tensor.shape, tensor.nnz)
    banner = f"%%MatrixMarket {kind} {'array' if is_array else 'coordinate'} {field_of(tensor.dtype)} general"
    stream.write(f"{banner}\n% {Stamp(tensor.dtype)}\n{' '.join(map(str, sizes))}\n".encode())
    if is_array:
        _write_rows(stream, [], dense_view(tensor).ravel(order="F"))
    else:
        _write_rows(stream, tensor.coords, tensor.values)


def _write_rows(stream: IO[bytes], coords: Sequence[Array], values: Array) -> None:
    numbers = [values.real, values.imag] if values.dtype.kind == "c" else [values]
    # repr gives the shortest digits that name a float exactly.
    row = " ".join(["%d"] * len(coords) + ["%r" if values.dtype.kind in "fc" else "%d"] * len(numbers)) + "\n"
    for start in range(0, len(values), _ROWS_AT_ONCE):
        part = slice(start, start + _ROWS_AT_ONCE)
        columns = [(column[part] + 1).tolist() for column in coords] + [n[part].tolist() for n in numbers]
        fields = tuple(itertools.chain.from_iterable(zip(*columns, strict=True)))
        stream.write((row * len(columns[0]) % fields).encode())


def _npz_arrays(tensor: Tensor, *, for_pydata: bool) -> dict[str, Any]:
    """Return the arrays that `scipy.sparse.load_npz` expects, and for coordinates `sparse.load_npz` too."""
    if tensor.format.is_dense:
        return {"arr_0": dense_view(tensor)}
    listed = Format("c" * tensor.ndim)
    tensor = convert(tensor, listed if for_pydata else scipy_format(tensor, keep_csc=True))
    arrays: dict[str, Any] = {"format": str(tensor.format), "_is_array": True}
    arrays |= {"shape": tensor.shape, "data": tensor.values}
    if tensor.format != listed:
        return arrays | dict(zip(("indptr", "indices"), tensor.levels[1], strict=True))
    if tensor.ndim == 2:
        arrays |= dict(zip(("row", "col"), tensor.coords, strict=True))
    return arrays | {"coords": np.array(tensor.coords), "fill_value": tensor.dtype.type(0)}


def _write_npz(stream: IO[bytes], arrays: dict[str, Any]) -> None:
    # A zip archive is written with seeks, which a compressed stream does not allow.
    archive = stream if isinstance(stream, io.BufferedWriter) else io.BytesIO()
    np.savez(archive, **arrays)
    if isinstance(archive, io.BytesIO):
        stream.write(archive.getbuffer())
