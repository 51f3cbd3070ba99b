"""The forward program, which also returns what is worth saving, and the one backward program."""

from __future__ import annotations

import threading
from collections.abc import Callable, Container, Iterable, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Literal, NamedTuple

from sparseauto.formats import Format
from sparseauto.gradients.adjoints import Adjoints
from sparseauto.ir.value_rules import loaded
from sparseauto.notation import Parsed, is_formula, parse
from sparseauto.notation.extents import origins, widths_of
from sparseauto.notation.nodes import (
    COORDINATE,
    Access,
    Expression,
    Node,
    Product,
    Sum,
    accesses,
    call,
    free_indices,
    primed,
    renamed,
    summed,
    unprimed,
)
from sparseauto.notation.tokens import error_at
from sparseauto.rewriting.definitions import computed, ones, varying
from sparseauto.rewriting.expansion import expand
from sparseauto.rewriting.kinds import sparse_results
from sparseauto.rewriting.sizes import Sizes

Shapes = tuple[tuple[int, ...], ...]


class Source(NamedTuple):
    """Where an operand of the backward program comes from.

    `number` is a position among the operands, or for "output" and "seed" among the forward program's results.
    A "pattern" is an operand whose values are not read. "ones" is a vector and "identity" a sparse matrix,
    each as long as `mode` of that operand.
    """

    kind: Literal["operand", "pattern", "output", "seed", "ones", "identity"]
    number: int
    mode: int = 0


class Backward(NamedTuple):
    """A program whose results are the gradients of the operands at the positions `gradients`."""

    text: str
    inputs: tuple[Source, ...]
    gradients: tuple[int, ...]


class _Output(NamedTuple):
    indices: tuple[str, ...]
    atom: Node
    is_sparse: bool


@lru_cache(256)
def differentiate(
    text: str,
    shapes: Shapes,
    entries: tuple[int | None, ...],
    wanted: tuple[bool, ...],
    tiny: float | None = None,
    room: int | None = None,
) -> Derivative:
    """Return the programs that compute `text` and the gradients of its `wanted` operands.

    `entries` counts those of each sparse operand, and is None for a dense one. For complex numbers `tiny` is
    the smallest normal number. No more than `room` elements are saved.
    """
    return Derivative(text, shapes, entries, wanted, tiny, room)


class Derivative:
    """`forward` returns the program's own `results` and then the tensors to save.

    Any backward `needs` no more.
    """

    def __init__(
        self,
        text: str,
        shapes: Shapes,
        entries: Sequence[int | None],
        wanted: Sequence[bool],
        tiny: float | None,
        room: int | None,
    ) -> None:
        written = parse(text, tuple(map(len, shapes)))
        self._text, self._tiny, self._operands = text, tiny, written.operands
        self._sparse = {
            name: count for name, count in zip(self._operands, entries, strict=True) if count is not None
        }
        formats = {name: Format("s" * len(shapes[self._operands.index(name)])) for name in self._sparse}
        sparse = sparse_results(written.with_formats(formats))
        self._program = program = (
            written if is_formula(text) else _unbroadcast(written, shapes)
        ).with_formats(formats)
        self._origins = origins(program)
        extents = {index: shapes[position][mode] for index, (position, mode) in self._origins.items()}
        self._sizes = Sizes(extents, widths_of(program, extents), {})
        for name, count in self._sparse.items():
            self._sizes.declare(name, count)
        active = [name for name, is_wanted in zip(self._operands, wanted, strict=True) if is_wanted]
        self._d, atoms = expand(program, self._sizes, sparse, active)
        self._formulas = list(self._d.formulas.values())
        self._outputs = [_Output(a.indices, atoms[a.name], a.name in sparse) for a in program.results]
        self._lock, self._known = threading.Lock(), dict[tuple[bool, ...], Backward]()

        self.results = len(self._outputs)
        self._saved: dict[str, int] = {}  # the definitions that the backward pass is given, as outputs
        self._choose_saved(room)
        has_more = len(self._outputs) > self.results
        self.forward = (
            Parsed(self._written(self._outputs, (), self._operands, computed)) if has_more else text
        )
        everything = self._backward((True,) * len(self._outputs), lambda _: None).inputs
        # With fewer seeds a backward pass reads no more, but it may need only the pattern or the extent of a
        # tensor.
        self.needs = tuple(source for source in everything if source.kind != "seed")

    def backward(self, seeded: Sequence[bool]) -> Backward:
        """Return the program for all gradients, given those of the outputs marked in `seeded`."""
        if (key := tuple(seeded)) not in self._known:
            with self._lock:
                self._known[key] = self._backward(key, self._refuse)
        return self._known[key]

    def _refuse(self, position: int) -> None:
        problem = "no gradient passes through argmax or argmin; detach its operands, or use softmax"
        raise error_at(self._text, position, problem)

    def _choose_saved(self, room: int | None) -> None:
        """Save each dense sum that the backward pass reads, unless it outgrows what the caller has."""
        d, sizes = self._d, self._sizes
        dense = [a.indices for a in self._program.inputs if not a.is_sparse]
        largest = max(map(sizes.volume, [(), *dense, *(o.indices for o in self._outputs if not o.is_sparse)]))
        sparse = [set(map(unprimed, access.indices)) for access in self._program.inputs if access.is_sparse]
        largest = max([largest, *(sizes.volume([index]) for indices in sparse for index in indices)])
        with_data = set(self._operands)
        for formula in self._formulas:
            with_data.update([formula.result.name] * any(a.name in with_data for a in varying(formula.value)))
        savable = {
            name
            for name in self._reached([output.atom for output in self._outputs], (), computed)
            if isinstance((formula := d.formulas[name]).value, Sum)
            and name in with_data
            and not (formula.result.is_sparse or formula.is_pinned)
            and sizes.volume(formula.result.indices) <= largest
            and all(
                len(indices.intersection(map(unprimed, formula.result.indices))) < 2 for indices in sparse
            )
        }
        gradients = [output.atom for _, output in self._gradients((True,) * self.results, lambda _: None, {})]
        values = [
            *gradients,
            *(computed(d.formulas[name].value) for name in self._reached(gradients, savable, computed)),
        ]
        left = float("inf") if room is None else room
        for name in sorted(savable.intersection(a.name for value in values for a in accesses(value))):
            result = d.formulas[name].result
            if (size := sizes.volume(result.indices)) <= left:
                left -= size
                self._saved[name] = len(self._outputs)
                self._outputs.append(_Output(result.indices, result, False))

    def _gradients(
        self, seeded: Sequence[bool], refuse: Callable[[int], None], sources: dict[str, Source]
    ) -> list[tuple[int, _Output]]:
        """Return the gradient of each operand that has one, and add the new operands to `sources`."""
        d, adjoints = self._d, Adjoints(self._d, self._tiny, refuse)
        for number, (output, has_seed) in enumerate(zip(self._outputs, seeded, strict=True)):
            if has_seed:
                levels = ("s" if output.is_sparse else "d") * len(output.indices)
                seed = Access(d.fresh("seed"), output.indices, Format(levels))
                self._sizes.declare(seed.name, self._sizes.points(seed.indices, d.pattern(output.atom)))
                sources[seed.name] = Source("seed", number)
                adjoints.add(output.atom, seed)
        adjoints.propagate(self._formulas)
        return [
            (position, self._total(name, terms, sources))
            for position, name in enumerate(self._operands)
            if (terms := adjoints.of_operand(name))
        ]

    def _total(self, name: str, terms: list[tuple[Access, Node]], sources: dict[str, Source]) -> _Output:
        """Return the sum of the terms of an operand's gradient, under one set of indices."""
        d, indices = self._d, list[str]()
        d.stem = f"d{name}"
        for index in terms[0][0].indices:
            indices.append(primed(index, indices))
        parts = []
        for mention, term in terms:
            first = {index: indices[mention.indices.index(index)] for index in mention.indices}
            factors = [renamed(term, first)]
            for mode, index in enumerate(mention.indices):
                if first[index] != indices[mode]:  # The operand is read on a diagonal.
                    factors.append(
                        identity := Access(d.fresh("identity"), (first[index], indices[mode]), Format("ss"))
                    )
                    self._sizes.declare(identity.name, self._sizes.volume([index]))
                    sources[identity.name] = Source("identity", self._operands.index(name), mode)
            parts.append(d.name(Product(tuple(factors))))
        total = d.added(parts, sparse=False) if len(parts) > 1 else parts[0]
        if name in self._sparse:
            operand = replace(terms[0][0], indices=tuple(indices))
            return _Output(tuple(indices), d.name(Product((call("stored", operand), total))), True)
        filled = Product((total, *(ones(index) for index in indices if index not in free_indices(total))))
        return _Output(tuple(indices), d.name(filled, sparse=False), False)

    def _backward(self, seeded: Sequence[bool], refuse: Callable[[int], None]) -> Backward:
        sources = {name: Source("operand", position) for position, name in enumerate(self._operands)}
        sources |= {name: Source("output", number) for name, number in self._saved.items()}
        gradients = self._gradients(seeded, refuse, sources)
        if not gradients:
            return Backward("", (), ())
        program = self._written([output for _, output in gradients], self._saved, (), lambda value: value)
        # An index that only the forward operands had still needs its extent.
        known = {unprimed(index) for access in program.inputs for index in access.indices}
        counted = (a.indices[0] for f in program.formulas for a in accesses(f.value) if a.name == COORDINATE)
        extra = []
        for index in sorted(set(map(unprimed, counted)) - known):
            sources[name := self._d.fresh("ones")] = Source("ones", *self._origins[index])
            extra.append(
                Expression(Access.dense(self._d.fresh("extent"), (index,)), Access.dense(name, (index,)))
            )
        program = Expression.program([*extra, *program.formulas], [result.name for result in program.results])
        read = {access.name for formula in program.formulas for access in loaded(formula.value)}
        inputs = (
            sources[name]._replace(kind="pattern")
            if name in self._sparse and name not in read
            else sources[name]
            for name in program.operands
        )
        text = Parsed(replace(program, parameters=program.operands))
        return Backward(text, tuple(inputs), tuple(position for position, _ in gradients))

    def _reached(
        self, atoms: Iterable[Node], given: Container[str], part: Callable[[Node], Node]
    ) -> list[str]:
        """Return the definitions that `atoms` depend on, in order, but for those that are `given`."""
        needed, found = {access.name for atom in atoms for access in accesses(atom)}, []
        for name, formula in reversed(self._d.formulas.items()):
            if name in needed and name not in given:
                found.append(name)
                needed.update(access.name for access in accesses(part(formula.value)))
        return found[::-1]

    def _written(
        self,
        outputs: Sequence[_Output],
        given: Container[str],
        parameters: tuple[str, ...],
        part: Callable[[Node], Node],
    ) -> Expression:
        """Return the program with the results `outputs`, in which the definitions `given` are operands."""
        d = self._d
        names = self._reached([output.atom for output in outputs], given, part)
        formulas = [replace(d.formulas[name], value=part(d.formulas[name].value)) for name in names]
        returns = [d.fresh("result") for _ in outputs]
        for name, (indices, atom, is_sparse) in zip(returns, outputs, strict=True):
            result = Access(name, indices, Format(("s" if is_sparse else "d") * len(indices)))
            formulas.append(Expression(result, Product((atom,))))
        return replace(Expression.program(formulas, returns), parameters=parameters)


def _unbroadcast(einsum: Expression, shapes: Shapes) -> Expression:
    """Return an einsum with a summed index of its own for each mode that is broadcast from extent 1."""
    shape_of = dict(zip(einsum.operands, shapes, strict=True))
    stretched = {
        i for a in einsum.inputs for i, extent in zip(a.indices, shape_of[a.name], strict=True) if extent != 1
    }

    def separate(access: Access) -> Access:
        own = zip(access.indices, shape_of[access.name], strict=True)
        indices = (f"{i}_{access.name}" if extent == 1 and i in stretched else i for i, extent in own)
        return replace(access, indices=tuple(indices))

    return replace(
        einsum, value=summed([separate(access) for access in einsum.inputs], einsum.result.indices)
    )
