"""numpy.einsum for sparse data."""

from sparseauto.errors import Error
from sparseauto.formats import Format

__all__ = ["Error", "Format"]
