"""Level formats: how a tensor is stored, one level for each mode."""

from __future__ import annotations

import operator
import re
from collections.abc import Iterable
from dataclasses import dataclass

from sparseauto.errors import OperandError, OperandTypeError

_MATRIX_FORMATS = {"csr": ("ds", (0, 1)), "csc": ("ds", (1, 0)), "dcsr": ("ss", (0, 1))}
_UNIFORM_FORMATS = {"dense": "d", "csf": "s", "coo": "c"}
_CHOICES = "'dense', 'csr', 'csc', 'dcsr', 'coo', 'csf', a string of levels such as 'dss', or a Format"


@dataclass(frozen=True, slots=True, init=False, eq=False, repr=False)
class Format:
    """A kind for each level, outermost first, and the mode that each level stores.

    `d` is dense and `s` is sparse (compressed). Trailing `c` levels are one list of coordinate
    tuples, as in COO. A format equals any string that names it.
    """

    levels: str
    order: tuple[int, ...]

    def __init__(self, levels: str, order: Iterable[int] | None = None) -> None:
        if not isinstance(levels, str):
            raise OperandTypeError(f"levels must be a string such as 'dss', not {levels!r}")
        if not re.fullmatch("[ds]*c*", levels):
            raise OperandError(f"{levels!r} is not a format; use {_CHOICES}")
        try:
            modes = tuple(range(len(levels)) if order is None else map(operator.index, order))
        except TypeError:
            raise OperandTypeError(f"order must be a sequence of mode numbers, not {order!r}") from None
        if sorted(modes) != list(range(len(levels))):
            raise OperandError(f"order {modes} must name each of the modes 0 to {len(levels) - 1} once")
        object.__setattr__(self, "levels", levels)
        object.__setattr__(self, "order", modes)

    @classmethod
    def parse(cls, spec: str | Format, ndim: int) -> Format:
        """Return the format that `spec` names for a tensor with `ndim` modes."""
        if isinstance(spec, Format):
            found = spec
        elif not isinstance(spec, str):
            raise OperandTypeError(f"{spec!r} is not a format; use {_CHOICES}")
        elif spec in _MATRIX_FORMATS:
            found = cls(*_MATRIX_FORMATS[spec])
        else:
            found = cls(_UNIFORM_FORMATS[spec] * ndim if spec in _UNIFORM_FORMATS else spec)
        if found.ndim != ndim:
            raise OperandError(
                f"format {spec!r} has {found.ndim} levels but the tensor has {ndim} modes; "
                "give one level for each mode, or use 'csf', 'coo' or 'dense'"
            )
        return found

    @property
    def ndim(self) -> int:
        return len(self.levels)

    @property
    def is_dense(self) -> bool:
        return not self.levels.strip("d")

    def __eq__(self, other: object) -> bool:
        if isinstance(other, str):
            try:
                other = Format.parse(other, self.ndim)
            except OperandError:
                return False
        if not isinstance(other, Format):
            return NotImplemented
        return self.levels == other.levels and self.order == other.order

    def __hash__(self) -> int:
        return hash((self.levels, self.order))

    def __repr__(self) -> str:
        in_order = self.order == tuple(range(self.ndim))
        return f"Format({self.levels!r})" if in_order else f"Format({self.levels!r}, order={self.order})"

    def __str__(self) -> str:
        for name in ("dense", *_MATRIX_FORMATS, "coo", "csf", self.levels):
            if self == name:
                return name
        return f"{self.levels} in mode order {self.order}"
