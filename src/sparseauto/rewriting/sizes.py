"""How many iterations a statement takes, counted from extents and stored positions alone."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterable, Mapping

from sparseauto.ir.iteration import keys
from sparseauto.notation.nodes import Access, unprimed

# The number of distinct coordinate tuples that a sparse tensor has in some of its modes.
Distinct = Callable[[frozenset[int]], float]


class Sizes:
    """`widths` are the short indices that no sparse operand has, such as features and heads."""

    def __init__(
        self, extents: Mapping[str, int], widths: Iterable[str], patterns: Mapping[str, Distinct]
    ) -> None:
        self._extents, self._widths, self._patterns = extents, set(widths), dict(patterns)

    def is_width(self, index: str) -> bool:
        return unprimed(index) in self._widths

    def volume(self, indices: Iterable[str]) -> float:
        return math.prod([float(self._extents.get(unprimed(index)) or 1) for index in indices])

    def declare(self, name: str, positions: float) -> None:
        """Record a sparse tensor of which only the number of stored positions is known."""
        self._patterns[name] = lambda _: positions

    def distinct(self, access: Access, indices: Collection[str]) -> float:
        """Return the number of coordinate tuples in `indices` at which sparse `access` stores something."""
        owner = access.owner
        modes = frozenset(mode for mode, index in enumerate(owner.indices) if index in indices)
        return max(1.0, min(self._patterns[owner.name](modes), self.volume(owner.indices[m] for m in modes)))

    def points(self, indices: Collection[str], sparse: Iterable[Access] = ()) -> float:
        """Return the iterations of loops over `indices` that walk the tensors `sparse`."""
        walks = [(own, self.distinct(a, own)) for a in sparse if (own := set(keys(a)).intersection(indices))]
        points, walked = 1.0, set[str]()
        for own, count in sorted(walks, key=lambda walk: (-len(walk[0]), walk[1])):
            # A tensor that is only looked up saves no iterations.
            if not own <= walked:
                points *= count / self.volume(own & walked)
                walked |= own
        return max(points, 1.0) * self.volume(set(indices) - walked)
