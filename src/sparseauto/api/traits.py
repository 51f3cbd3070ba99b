"""What the contents of sparse operands allow: reading one on another's pattern, or not reading its values."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from sparseauto.api.binding import Binding
from sparseauto.api.inputs import Input, Kind
from sparseauto.notation.nodes import (
    Access,
    map_accesses,
)
from sparseauto.storage import Level, Tensor
from sparseauto.storage.likeness import are_equal

# With fewer entries, asking on every call would cost more than the answer saves.
_WORTH_COMPARING, _WORTH_UNIFORM = 4_000, 20_000


class Traits(NamedTuple):
    """Properties of a call's operands, which are given by position."""

    twins: tuple[tuple[int, int], ...]  # a later operand, and an earlier one with the same pattern
    uniform: tuple[int, ...]  # Tensors whose values are all equal

    def held_by(self, operands: Sequence[Any]) -> Traits:
        """Return those of these traits that `operands` have."""
        twins = [pair for pair in self.twins if _have_one_pattern(operands[pair[0]], operands[pair[1]])]
        return Traits(tuple(twins), tuple([n for n in self.uniform if operands[n].is_uniform]))


class Condition(NamedTuple):
    """Code that was made for some operands serves others only if `test` gives the same answer for them."""

    test: Callable[[Sequence[Any]], object]
    answer: object


def with_traits(binding: Binding, operands: Sequence[Any]) -> tuple[Binding, Condition | None]:
    """Return the binding that uses what `operands` allow, and the condition on which it is right."""
    possible = _possible(binding)
    if possible is None:
        return binding, None
    held = possible.held_by(operands)
    return _using(binding, held), Condition(possible.held_by, held)


def _possible(binding: Binding) -> Traits | None:
    """Return the traits that are worth asking operands like these about, if there are any."""
    in_place = [
        (access, given)
        for access in binding.expression.inputs
        if access.is_sparse and _is_read_in_place(given := binding.inputs[access.name], access)
    ]
    twins = {
        (later.position, earlier.position): None
        for access, later in in_place
        for other, earlier in in_place
        if earlier.position < later.position
        and (access.indices, access.format) == (other.indices, other.format)
        and later.entries == earlier.entries >= _WORTH_COMPARING
    }
    kept = [given for _, given in in_place if given.kind is Kind.TENSOR and not given.is_view]
    uniform = {given.position: None for given in kept if given.entries >= _WORTH_UNIFORM}
    return Traits(tuple(twins), tuple(uniform)) if twins or uniform else None


def _using(binding: Binding, traits: Traits) -> Binding:
    """Return `binding` with each twin on the pattern of the first that has it, and uniform inputs marked."""
    sources: dict[Access, Access] = {}
    accesses = [a for a in binding.expression.inputs if a.is_sparse]
    for access in sorted(accesses, key=lambda a: binding.inputs[a.name].position):
        given = binding.inputs[access.name]
        for other in accesses:
            earlier = binding.inputs[other.name]
            are_alike = other.indices == access.indices and given.axes == earlier.axes
            if are_alike and (given.position, earlier.position) in traits.twins and other not in sources:
                sources.setdefault(access, other)

    def placed(access: Access) -> Access:
        return replace(access, pattern_source=sources[access]) if access in sources else access

    expression = binding.expression.map_formulas(lambda f: replace(f, value=map_accesses(f.value, placed)))
    inputs = {
        name: replace(x, is_uniform=x.position in traits.uniform and x.keeps_modes)
        for name, x in binding.inputs.items()
    }
    return replace(binding, expression=expression, inputs=inputs)


def _is_read_in_place(given: Input, access: Access) -> bool:
    is_sorted = given.kind in (Kind.TENSOR, Kind.COMPRESSED) and not given.is_unsorted
    return is_sorted and given.keeps_modes and not access.pattern_source and given.format.levels[-1] != "d"


def _have_one_pattern(a: Any, b: Any) -> bool:
    if isinstance(a, Tensor) and isinstance(b, Tensor):
        return a.has_pattern_of(b)
    return are_equal(_levels(a), _levels(b))


def _levels(x: Any) -> Sequence[Level]:
    return x.levels if isinstance(x, Tensor) else (Level(None, None), Level(x.indptr, x.indices))
