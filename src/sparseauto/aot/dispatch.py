"""Run time: from operands to the variant that suits them, and to a call of its precompiled kernel."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sparseauto.aot.prefetching import is_worth_prefetching, prefetches
from sparseauto.aot.search_spec import SearchSpec
from sparseauto.aot.variants import KernelForm, Variant
from sparseauto.api.adoption import adopted
from sparseauto.api.binding import Binding, bind
from sparseauto.api.call import PreparedCall
from sparseauto.api.choices import for_family
from sparseauto.api.compiled import Compiled, within_limit
from sparseauto.api.facts import measured, specialisation
from sparseauto.api.operands import checked
from sparseauto.api.options import Options, out_dtype
from sparseauto.api.traits import Condition
from sparseauto.api.warm import WarmCalls
from sparseauto.errors import OperandError
from sparseauto.formats import Format
from sparseauto.ir.tracking import tracked
from sparseauto.pruning.selection import Selector
from sparseauto.runtime import library
from sparseauto.scheduler.prediction import Prediction, predict
from sparseauto.scheduler.problem import Problem
from sparseauto.storage import Tensor

_UNKNOWN_WIDTHS = 1.15  # the cost model sees no price in loop bounds and strides that are not constants


class Decision:
    """How a frontier treats operands with the keys of these. It does not keep them alive.

    With a `selector`, stages 4 and 5 choose. Without, the cost model chooses among `variants`.
    """

    def __init__(
        self,
        question: SearchSpec,
        variants: Sequence[Variant],
        selector: Selector | None,
        operands: list[Any],
        threads: int,
        out: NDArray[Any] | None,
    ) -> None:
        formats = question.formats
        _require_kinds(formats, operands)
        # A kernel that was compiled ahead of time reads dense operands in one layout only.
        self._copies = [
            (position, format)
            for position, format in enumerate(formats.values())
            if format.is_dense and not operands[position].transpose(format.order).flags.c_contiguous
        ]
        operands = self._arranged(operands)
        self._binding = binding = _bound(question, operands, out)
        sizes = _sizes(question, binding, operands)
        self.broken = [constraint.text for constraint in question.constraints if not constraint.holds(sizes)]
        with measured(binding, operands, threads, None) as problem:
            if selector:
                variants = [Variant(selector.select(sizes, problem.machine.l3 / 2 / problem.dtype.itemsize))]
            fitting = [variant for variant in variants if set(variant.widths) <= set(binding.widths)]
            priced = {variant: self._predicted(variant, problem) for variant in fitting}

        prefetching = is_worth_prefetching(binding.expression, problem)

        def rank(variant: Variant) -> tuple[float, float, bool]:
            seconds = priced[variant].seconds * (1 if variant.widths else _UNKNOWN_WIDTHS)
            is_wrong_twin = bool(prefetches(variant.schedule)) != prefetching
            return max(priced[variant].temporary_bytes, problem.memory_limit), seconds, is_wrong_twin

        self.variant = min(priced, key=rank)
        self._problem, self._prediction = problem, priced[self.variant]

    def run(self, operands: list[Any], out: NDArray[Any] | None, warm: WarmCalls) -> Any:
        """Return the result. Later calls like this go through `warm`, unless they must copy or warn."""
        if self._copies or self.broken:
            return self._call(self._arranged(operands), out)
        sizes = level_sizes(operands)
        choice = for_family(self._binding, self._compiled)
        choice = choice._replace(condition=Condition(level_sizes, sizes) if sizes else None)
        return warm.add(choice, operands, is_exact=True)(operands, out)

    def _predicted(self, variant: Variant, problem: Problem) -> Prediction:
        return predict(adopted(variant.schedule, self._binding), variant.facing(problem))

    def _arranged(self, operands: list[Any]) -> list[Any]:
        arranged = list(operands)
        for position, format in self._copies:
            stored = np.ascontiguousarray(operands[position].transpose(format.order))
            arranged[position] = stored.transpose(np.argsort(format.order))
        return arranged

    @cached_property
    def _call(self) -> PreparedCall:
        return PreparedCall(self._binding, self._compiled)

    @cached_property
    def _compiled(self) -> Compiled:
        binding, problem, prediction = self._binding, self._problem, self._prediction
        wanted = specialisation(binding, problem, prediction)
        form = KernelForm(bool(wanted.wide), bool(wanted.vast or wanted.hashed))
        spec, kernel = self.variant.lowered(binding, form)
        schedule, code = self.variant.schedule, library.load(kernel.source)
        tree = tracked(adopted(schedule, binding), spec.exact)
        compiled = Compiled(schedule, tree, problem, prediction, spec, kernel, code)
        return within_limit(compiled, binding, problem.memory_limit)


def level_sizes(operands: Sequence[Any]) -> list[tuple[int, ...]]:
    """Return the sizes that a decision depends on, beside shapes and counts of entries."""
    return [x.level_sizes for x in operands if type(x) is Tensor and len(x.format.levels.strip("d")) > 1]


def _require_kinds(formats: dict[str, Format], operands: Sequence[Any]) -> None:
    if len(operands) != len(formats):
        raise OperandError(
            f"the frontier takes {len(formats)} operands ({', '.join(formats)}), not {len(operands)}"
        )
    for (name, format), operand in zip(formats.items(), operands, strict=True):
        if len(operand.shape) != format.ndim:
            raise OperandError(f"{name} must have {format.ndim} modes, but has shape {operand.shape}")
        if isinstance(operand, np.ndarray) != format.is_dense:
            raise OperandError(
                f"{name} is {'sparse' if format.is_dense else 'dense'}, but the frontier was searched for "
                f"format {str(format)!r}; convert it with sparseauto.tensor, or search with other formats="
            )


def _bound(question: SearchSpec, operands: list[Any], out: NDArray[Any] | None) -> Binding:
    binding, formats = bind(question.text, operands, Options(), None), question.formats
    if out is not None:
        if binding.is_sparse:
            raise OperandError("this frontier's result is sparse, so it cannot go to out; leave out out=")
        bind(question.text, operands, Options(dtype=binding.dtype), out_dtype(out))
    # An array with an extent of 1 lies in several orders at once.
    inputs = {
        name: replace(given, format=formats[given.name])
        if formats[given.name].is_dense and given.axes == tuple(range(len(given.axes)))
        else given
        for name, given in binding.inputs.items()
    }
    return replace(binding, inputs=inputs)


def _sizes(question: SearchSpec, binding: Binding, operands: list[Any]) -> dict[str, int]:
    """Return the value of every symbol in the constraints and in the survivors' costs."""
    sizes, formats = dict(binding.extents), question.formats
    tensors = {
        name: checked(operand, name)
        for (name, format), operand in zip(formats.items(), operands, strict=True)
        if not format.is_dense
    }
    for symbol, (access, depth) in question.sizes.levels.items():
        if access.name in tensors:
            sizes[symbol] = _positions(tensors[access.name], access.format, depth)
        else:  # the pattern of a temporary is not known before it is computed
            room = math.prod(sizes[index] for index in access.stored[:depth])
            sizes[symbol] = min(room, sum(tensor.nnz for tensor in tensors.values()))
    return sizes


def _positions(tensor: Tensor, format: Format, depth: int) -> int:
    """Return how many positions level `depth - 1` would hold if `tensor` had `format`."""
    if depth == 0:
        return 1
    if format.levels[depth - 1] == "d":
        return _positions(tensor, format, depth - 1) * tensor.shape[format.order[depth - 1]]
    return round(tensor.distinct(frozenset(format.order[:depth])))
