"""Tensors in level formats, and their conversion from and to other libraries' arrays."""

from sparseauto.storage.families import family, to_family
from sparseauto.storage.inputs import as_tensor, tensor
from sparseauto.storage.levels import Level, default_format
from sparseauto.storage.limits import index_dtype_for
from sparseauto.storage.tensors import Tensor, dense_view

__all__ = [
    "Level",
    "Tensor",
    "as_tensor",
    "default_format",
    "dense_view",
    "family",
    "index_dtype_for",
    "tensor",
    "to_family",
]
