"""`einsum` and `evaluate` on partitioned operands, for data that outgrows one machine."""

try:
    import dask.array  # noqa: F401
except ModuleNotFoundError as error:
    error.add_note("sparseauto.dask needs Dask: pip install 'sparseauto[dask]'")
    raise

from sparseauto.dask.einsums import einsum
from sparseauto.dask.evaluation import evaluate
from sparseauto.dask.partitions import partition, read

__all__ = ["einsum", "evaluate", "partition", "read"]
