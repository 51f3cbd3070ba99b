"""`einsum` and `evaluate` on PyTorch CPU tensors, dense or sparse, with gradients."""

try:
    import torch  # noqa: F401
except ModuleNotFoundError as error:
    error.add_note("sparseauto.torch needs PyTorch: pip install 'sparseauto[torch]'")
    raise

from sparseauto.torch import custom_op  # noqa: F401  # registers the operator
from sparseauto.torch.calls import einsum, evaluate

__all__ = ["einsum", "evaluate"]
