"""One group of operations as the text of a program, with the way from SciPy's objects to it and back."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from operator import methodcaller
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from sparseauto.api.binding import parsed
from sparseauto.api.contract import evaluate
from sparseauto.tracing import savings
from sparseauto.tracing.forms import DENSE_CLASSES, Form, Sort
from sparseauto.tracing.partitioning import Group, Vertex
from sparseauto.tracing.translation import Role


class _Pattern(NamedTuple):
    """The operand whose entries a sparse result has, one for one."""

    operand: int
    is_transposed: bool


class FusedProgram:
    """Computes the `results` of a group from its `operands`. Both are positions, as in a `Vertex`."""

    def __init__(self, vertices: Sequence[Vertex], group: Group) -> None:
        self._vertices, self._members, self._dtype = vertices, set(group.members), group.dtype
        self.results = group.results
        self.operands: list[int] = []
        self.forms: list[Form] = []
        self._indices: dict[int, list[str]] = defaultdict(list)  # for each extent
        self._fresh = (letter + str(round or "") for round in itertools.count() for letter in "ijklmnpqrs")
        statements = [self._statement(position) for position in group.members]
        returned = ", ".join(f"t{position}" for position in self.results)
        self.text = "\n".join([*statements, f"return {returned}"])
        self.operations = [vertices[position].operation for position in group.members]
        self._made = [vertices[position].operation for position in self.results]
        self._readers = [_reader(form, group.dtype) for form in self.forms]
        self._patterns = [self._pattern(position) for position in self.results]
        self.gain = savings.gain(self.operations, self.forms, self._made, group.dtype)
        self.objection = savings.objection(self.operations, self.gain)
        # Only then can an infinity meet a zero that SciPy would not have stored.
        self._may_spread_nan = group.dtype.kind in "fc" and any(
            form.sort is Sort.DIAGONAL
            or (form.sort is Sort.SPARSE and self._base(argument, "ab")[0] in self._members)
            for position in group.members
            for form, argument in zip(
                vertices[position].operation.arguments, vertices[position].arguments, strict=True
            )
        )
        names = parsed(self.text, None).operands if "identity" in self.text else ()
        self._identities = [(n, int(x[8:])) for n, x in enumerate(names) if x.startswith("identity")]

    def __call__(self, values: Sequence[Any], is_careful: bool) -> list[Any] | None:
        """Run the program, and return what NumPy and SciPy would have returned.

        Unless the program `is_careful`, return None if a result has a NaN that theirs might not have.
        """
        operands = [read(x) if read else x for x, read in zip(values, self._readers, strict=True)]
        for place, extent in self._identities:
            operands.insert(place, _identity(extent, self._dtype))
        made = evaluate(self.text, *operands, dtype=self._dtype)
        made = made if type(made) is tuple else (made,)
        results = []
        for x, operation, pattern in zip(made, self._made, self._patterns, strict=True):
            form, least = operation.result, None
            if self._may_spread_nan and not is_careful:
                numbers = x.data if form.sort is Sort.SPARSE else x
                least = numbers.min(initial=1)
                if least != least:
                    return None
            if form.sort is not Sort.SPARSE:
                results.append(_dense_result(x, form))
            elif pattern is None:
                may_have_zeros = least is None or not least.real > 0
                results.append(_sparse_result(x, form, may_have_zeros and operation.formula.source is None))
            else:
                results.append(_in_order_of(values[pattern.operand], pattern.is_transposed, x, form))
        return results

    def _statement(self, position: int) -> str:
        operation, arguments = self._vertices[position]
        formula = operation.formula
        names = self._index_names(formula.result, operation.extents)
        mentions = [
            None if labels is None else self._mention(argument, form, [names[label] for label in labels])
            for argument, form, labels in zip(arguments, operation.arguments, formula.labels, strict=False)
        ]
        over = ", ".join(name for label, name in names.items() if label not in formula.result)
        target = self._mention(position, operation.result, [names[label] for label in formula.result])
        indices = ",".join(names[label] for label in formula.result)
        identity = f"identity{operation.extents.get('a')}({indices})"
        return f"{target} = {formula.text.format(*mentions, over=over, identity=identity)}"

    def _index_names(self, first: str, extents: Any) -> dict[str, str]:
        """Name the labels of one statement, so that a name has the same extent in every statement."""
        names: dict[str, str] = {}
        for label in dict.fromkeys([*first, *extents]):
            known = self._indices[extents[label]]
            if set(known) <= set(names.values()):
                known.append(next(self._fresh))
            names[label] = next(name for name in known if name not in names.values())
        return names

    def _mention(self, position: int, form: Form, indices: Sequence[str]) -> str:
        position, indices, seen = self._base(position, indices)
        if position in self._members:
            # A sparse value is held by rows, so one that SciPy orders by columns is held transposed.
            is_transposed = self._vertices[position].operation.result.major
            return f"t{position}({','.join(indices[::-1] if is_transposed else indices)})"
        if position not in self.operands:
            self.operands.append(position)
            self.forms.append(seen or form)
        return f"x{self.operands.index(position)}({','.join(indices)})"

    def _base(self, position: int, indices: Sequence[str]) -> tuple[int, Sequence[str], Form | None]:
        """Look through views: return what they are views of, its indices and its form."""
        form = None
        while position >= 0 and (operation := self._vertices[position].operation).formula.role is Role.VIEW:
            indices = [
                indices[operation.formula.result.index(label)] for label in operation.formula.labels[0] or ""
            ]
            position, form = self._vertices[position].arguments[0], operation.arguments[0]
        return position, indices, form

    def _pattern(self, position: int) -> _Pattern | None:
        """Find the unsorted operand, if any, whose order of entries a result must keep."""
        indices: Sequence[str] = "ab"
        while position in self._members:
            operation, arguments = self._vertices[position]
            if operation.result.is_canonical or operation.formula.source is None:
                return None
            position, indices, _ = self._base(arguments[operation.formula.source], indices)
        operand = self.operands.index(position)
        return None if self.forms[operand].is_canonical else _Pattern(operand, indices[0] == "b")


def _reader(form: Form, dtype: np.dtype[Any]) -> Callable[[Any], Any] | None:
    """Return what turns a value into an operand, or None if it is one."""
    match form.sort:
        case Sort.SPARSE:
            return methodcaller("tocsr") if form.cls.__name__.startswith("coo") else None
        case Sort.NUMBER:
            return partial(np.array, dtype=dtype)
        case Sort.DIAGONAL:
            return methodcaller("diagonal")
        case Sort.EXTREMES:
            return lambda x: x.toarray().ravel()
    return (lambda x: np.asarray(x).squeeze()) if 1 in form.shape or form.cls is not np.ndarray else None


@lru_cache(2)
def _identity(extent: int, dtype: np.dtype[Any]) -> Any:
    return sp.eye_array(extent, dtype=dtype, format="csr")


def _dense_result(x: Any, form: Form) -> Any:
    array = np.asarray(x, form.dtype, order="C")
    if array.shape != form.shape:
        array = array.reshape(form.shape)
    if form.cls is np.ndarray:
        return array
    if form.sort is Sort.EXTREMES:
        return form.cls(array)
    return array.view(form.cls) if form.cls in DENSE_CLASSES else array[()]


def _sparse_result(x: Any, form: Form, drops_zeros: bool) -> Any:
    x = x if x.format == "csr" else sp.csr_array(x)
    x.data = x.data.astype(form.dtype, copy=False)
    if drops_zeros and (x.data == 0).any():
        x.eliminate_zeros()
    x = x.T if form.major else x
    return x if type(x) is form.cls else form.cls(x)


def _in_order_of(source: Any, is_transposed: bool, x: Any, form: Form) -> Any:
    """Give a result the order of an unsorted operand's entries, so that their `data` arrays match."""
    if not x.nnz or x.nnz != source.nnz:  # duplicates were added up
        return _sparse_result(x, form, drops_zeros=False)
    source = source.T if is_transposed else source
    coords = source.tocoo().coords
    data = np.asarray(x[coords[::-1] if form.major else coords], form.dtype)
    if form.cls.__name__.startswith("coo"):
        return form.cls((data, coords), shape=form.shape, copy=True)
    return form.cls((data, source.indices, source.indptr), shape=form.shape, copy=True)
