"""Tensors in level formats, and their conversion from and to other libraries' arrays."""

from sparseauto.storage.checks import checked_shape
from sparseauto.storage.construction import as_tensor, from_entries, tensor
from sparseauto.storage.families import family, to_family
from sparseauto.storage.foreign import Entries
from sparseauto.storage.levels import Level, default_format
from sparseauto.storage.limits import MAX_EXTENT, MAX_MODES, index_dtype_for, require_dense, require_memory
from sparseauto.storage.sorting import Array
from sparseauto.storage.tensors import Tensor, convert, dense_view, scipy_format

__all__ = [
    "MAX_EXTENT",
    "MAX_MODES",
    "Array",
    "Entries",
    "Level",
    "Tensor",
    "as_tensor",
    "checked_shape",
    "convert",
    "default_format",
    "dense_view",
    "family",
    "from_entries",
    "index_dtype_for",
    "require_dense",
    "require_memory",
    "scipy_format",
    "tensor",
    "to_family",
]
