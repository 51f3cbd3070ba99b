"""Notice when a tensor's content changes.

PyTorch's version counter misses a change made through NumPy or `.data`, in inference mode, or to the tensors
from which a sparse one was built. So the content itself is hashed.
"""

from __future__ import annotations

import ctypes
from collections.abc import Callable, Hashable, Sequence
from functools import cache, partial
from importlib.resources import files
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import torch

from sparseauto.api.recent import Recent
from sparseauto.errors import Error
from sparseauto.runtime import library
from sparseauto.runtime.support import job_source, support
from sparseauto.runtime.threads import limit

Made = TypeVar("Made")

_MOST_FOR_A_STORAGE = 8
_remembered: WeakKeyDictionary[Any, Recent[tuple[Hashable, Any]]] = WeakKeyDictionary()


class ChangedOperandError(Error, RuntimeError):
    """An operand that changed between a call and its backward pass. PyTorch raises RuntimeError for that."""


def fingerprint(x: torch.Tensor) -> int:
    """Return a 64-bit hash of the elements of a dense CPU tensor."""
    if not x.is_contiguous():
        x = x.t() if x.ndim == 2 and x.t().is_contiguous() else x.detach().contiguous()
    return _native()(x.data_ptr(), x.nbytes, limit())


@cache
def _native() -> Callable[[int, int, int], int]:
    code = library.load(job_source() + files("sparseauto.torch").joinpath("fingerprint.c").read_text())
    word, address = ctypes.c_uint64, ctypes.c_void_p
    function = ctypes.CFUNCTYPE(word, address, address, word, word)(code.address("sa_fingerprint"))
    function.library = code  # type: ignore[attr-defined]
    return partial(function, support().run_job)


class Watch:
    """The addresses and contents that some tensors had when a call read them."""

    __slots__ = ("_tensors", "stamps")

    def __init__(self, tensors: Sequence[torch.Tensor]) -> None:
        self._tensors = tensors
        self.stamps = [(x.data_ptr(), fingerprint(x)) for x in tensors]

    def verify(self) -> None:
        """Raise if one of the tensors has changed or moved since."""
        for x, (address, content) in zip(self._tensors, self.stamps, strict=True):
            if x.data_ptr() != address or fingerprint(x) != content:
                raise ChangedOperandError(
                    "the indices or values of a sparse operand have been modified by an inplace operation, "
                    "but its gradient computation needs them; change a clone, or wait until after backward()"
                )


def remembered(tensors: Sequence[torch.Tensor], purpose: Hashable, make: Callable[[], Made]) -> Made:
    """Return `make()`, or what it returned for this `purpose` when the tensors last had this content.

    It is kept for as long as the memory of the first tensor lives, so it must not refer to that tensor.
    """
    storage = tensors[0].untyped_storage()
    table = _remembered.get(storage)
    if table is None:
        table = _remembered[storage] = Recent(_MOST_FOR_A_STORAGE)
    key = purpose, tensors[0].storage_offset(), *[(x.shape, x.stride(), x.dtype) for x in tensors]
    content = tuple(map(fingerprint, tensors))
    known = table.get(key)
    if known is None or known[0] != content:
        # A tensor made in inference mode could not be saved for a backward pass later.
        with torch.inference_mode(False):
            known = table.keep(key, (content, make()))
    made: Made = known[1]
    return made
