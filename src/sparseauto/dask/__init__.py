"""`einsum` and `evaluate` on partitioned operands, for data that outgrows one machine."""

try:
    import dask.array  # noqa: F401
except ModuleNotFoundError as error:
    error.add_note("sparseauto.dask needs Dask: pip install 'sparseauto[dask]'")
    raise

from sparseauto.dask.contraction import einsum
from sparseauto.dask.partitions import partition, read
from sparseauto.dask.programs import evaluate

__all__ = ["einsum", "evaluate", "partition", "read"]
