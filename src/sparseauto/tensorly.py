"""A tensor algebra backend for TensorLy: import this, then `tensorly.tenalg.set_backend("sparseauto")`."""

from __future__ import annotations

import importlib
import sys
from typing import Any

try:
    import tensorly as tl
except ModuleNotFoundError as error:
    error.add_note("sparseauto.tensorly needs TensorLy: pip install 'sparseauto[tensorly]'")
    raise
from tensorly.tenalg.core_tenalg import CoreTenalgBackend

import sparseauto as sa
from sparseauto.errors import OperandError
from sparseauto.storage import family

__all__ = ["unfolding_dot_khatri_rao"]


def unfolding_dot_khatri_rao(tensor: Any, cp_tensor: Any, mode: int) -> Any:
    """Compute TensorLy's MTTKRP as one einsum, without the unfolding or the Khatri-Rao product."""
    weights, factors = cp_tensor
    modes = list(range(len(tensor.shape)))
    if len(factors) != len(modes) or mode not in modes:
        raise OperandError(
            f"the tensor has {len(modes)} modes, but there are {len(factors)} factors and mode={mode}; "
            "give one factor for each mode, and count modes from 0"
        )
    rank = len(modes)
    others = [(factor, [other, rank]) for other, factor in enumerate(factors) if other != mode]
    if weights is not None:
        others.append((weights, [rank]))
    arguments = [part for factor, labels in others for part in (_dense(factor).conj(), labels)]
    is_torch = isinstance(tensor, getattr(sys.modules.get("torch"), "Tensor", ()))
    einsum = importlib.import_module("sparseauto.torch").einsum if is_torch else sa.einsum
    result = einsum(tensor, modes, *arguments, [mode, rank], format="dense")
    # tensorly.contrib.sparse keeps even full factors in sparse arrays, and expects one back.
    return tl.tensor(result) if family(factors[mode]) else result


def _dense(factor: Any) -> Any:
    return factor.todense() if family(factor) == "pydata" else factor


class _Backend(CoreTenalgBackend, backend_name="sparseauto"):  # type: ignore[call-arg]
    """TensorLy's own functions, but for the MTTKRP."""


_Backend.register_method("unfolding_dot_khatri_rao", unfolding_dot_khatri_rao)
tl.tenalg.available_backend_names.append("sparseauto")
