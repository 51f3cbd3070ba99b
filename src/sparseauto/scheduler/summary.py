"""Statistics that outlive the operand they were measured on."""

from __future__ import annotations

import math

import numpy as np

from sparseauto.storage import Tensor
from sparseauto.storage.sampling import Sample, sampled

_WINDOWS, _WINDOW = 8, 2048


class Summary:
    """Asks `tensor`, or a sample of it, until `release`; after that it estimates what was never asked."""

    def __init__(self, tensor: Tensor) -> None:
        self.nnz = tensor.nnz
        self.locality = _locality(tensor)
        source = sampled(tensor)
        self._source: Tensor | Sample | None = source
        self._distinct: dict[frozenset[int], float] = {}
        modes = range(tensor.ndim)
        self._modes = [(source.distinct(frozenset([m])), source.skew(m), source.heaviest(m)) for m in modes]

    def release(self) -> None:
        self._source = None

    def distinct(self, modes: frozenset[int]) -> float:
        if modes not in self._distinct:
            if self._source is None:
                return min(self.nnz, math.prod(self._modes[mode][0] for mode in modes))
            self._distinct[modes] = self._source.distinct(modes)
        return self._distinct[modes]

    def skew(self, mode: int) -> float:
        return self._modes[mode][1]

    def heaviest(self, mode: int) -> float:
        return self._modes[mode][2]


def _locality(tensor: Tensor) -> float:
    crd = [level.crd for level in tensor.levels if level.crd is not None][-1]
    starts = np.linspace(0, max(len(crd) - _WINDOW, 0), _WINDOWS).astype(int)
    windows = np.sort([crd[start : start + _WINDOW] for start in starts], axis=1)
    return float(np.count_nonzero(windows[:, 1:] == windows[:, :-1]) / max(windows.size, 1))
