"""`accelerate`, which makes the layers of a PyTorch Geometric model run as sparseauto programs."""

try:
    import torch_geometric  # noqa: F401
except ModuleNotFoundError as error:
    error.add_note("sparseauto.pyg needs PyTorch Geometric: pip install 'sparseauto[pyg]'")
    raise

from sparseauto.pyg.acceleration import accelerate
from sparseauto.pyg.coverage import CoverageWarning

__all__ = ["CoverageWarning", "accelerate"]
