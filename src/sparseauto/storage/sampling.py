"""Statistics of a large pattern, estimated from a random share of its entries."""

from __future__ import annotations

import math

import numpy as np

from sparseauto.storage.sorting import Array
from sparseauto.storage.statistics import hashed
from sparseauto.storage.tensors import Tensor

_LEAST_ENTRIES = 2**17
_LEAST_SHARE = 1 / 64
_MANY_ENTRIES = 2**22  # An entry of the sample costs about thirty times one of a plain pass.


def sampled(tensor: Tensor) -> Tensor | Sample:
    """Return what answers questions about the pattern: a sample of it, or the tensor if that is small."""
    return Sample(tensor) if tensor.nnz > _MANY_ENTRIES else tensor


class Sample:
    """Each entry is taken with the same chance, from a fixed seed. The methods are those of `Tensor`."""

    def __init__(self, tensor: Tensor) -> None:
        self._tensor, self._share = tensor, max(_LEAST_SHARE, _LEAST_ENTRIES / tensor.nnz)
        gaps = np.random.default_rng(0).geometric(self._share, int(1.1 * self._share * tensor.nnz))
        positions = np.cumsum(gaps) - 1
        self._coords = _coordinates(tensor, positions[positions < tensor.nnz])
        self._counts: dict[frozenset[int], Array] = {}

    def distinct(self, modes: frozenset[int]) -> float:
        if self._is_cheap(modes):
            return self._tensor.distinct(modes)
        # Chao's estimator: the tuples that came up once and twice tell how many never did.
        counts, share = self._counted(modes), self._share
        once, twice = (float(np.count_nonzero(counts == times)) for times in (1, 2))
        unseen = once**2 / (2 * twice + once * share / (1 - share)) if once else 0.0
        room = math.prod(self._tensor.shape[mode] for mode in modes)
        return float(min(len(counts) + unseen, room, self._tensor.nnz))

    def skew(self, mode: int) -> float:
        if self._is_cheap(frozenset([mode])):
            return self._tensor.skew(mode)
        counts, nnz = self._counted(frozenset([mode])).astype(float), self._tensor.nnz
        squares = float(counts @ (counts - 1)) / self._share**2 + nnz
        return max(1.0, self._tensor.shape[mode] * squares / nnz**2)

    def heaviest(self, mode: int) -> float:
        if self._is_cheap(frozenset([mode])):
            return self._tensor.heaviest(mode)
        return float(self._counted(frozenset([mode])).max() / len(self._coords[mode]))

    def _is_cheap(self, modes: frozenset[int]) -> bool:
        """Tell whether the exact answer needs no pass over the entries, as for the outer levels."""
        format = self._tensor.format
        is_outer = modes == set(format.order[: len(modes)]) and "c" not in format.levels[: len(modes)]
        return is_outer or len(modes) == format.ndim

    def _counted(self, modes: frozenset[int]) -> Array:
        """Return how often each distinct tuple of coordinates in these modes came up."""
        if modes not in self._counts:
            keys = hashed([self._coords[mode] for mode in sorted(modes)])
            self._counts[modes] = np.unique(keys, return_counts=True)[1]
        return self._counts[modes]


def _coordinates(tensor: Tensor, positions: Array) -> dict[int, Array]:
    """Return, for each mode, the coordinates of the entries at `positions`, by climbing the levels."""
    coords = {}
    for mode, (pos, crd) in zip(tensor.format.order[::-1], tensor.levels[::-1], strict=True):
        if crd is None:
            positions, coords[mode] = np.divmod(positions, tensor.shape[mode])
        else:
            coords[mode] = crd[positions]
            if pos is not None:
                positions = np.searchsorted(pos, positions.astype(pos.dtype), "right") - 1
    return coords
