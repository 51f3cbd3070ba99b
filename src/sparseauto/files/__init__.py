"""Tensors in files."""

from sparseauto.files.reading import Blocks, blocks, read
from sparseauto.files.writing import write

__all__ = ["Blocks", "blocks", "read", "write"]
