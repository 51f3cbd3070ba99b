"""numpy.einsum for sparse data."""

from sparseauto.errors import Error
from sparseauto.files import read, write
from sparseauto.formats import Format
from sparseauto.scheduling.schedule import Schedule, schedule
from sparseauto.storage import Tensor, tensor

__all__ = ["Error", "Format", "Schedule", "Tensor", "read", "schedule", "tensor", "write"]
