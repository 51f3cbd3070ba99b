"""The chain rule, one definition at a time from the results back to the operands.

The adjoint of a value is the gradient of the loss with respect to it. Adjoints are definitions like any
other, so they are shared among all gradients, and are computed only at the stored positions that use them.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import cache

from sparseauto.ir.iteration import is_singular, keys, required
from sparseauto.notation.nodes import (
    Access,
    Addition,
    Call,
    Constant,
    Expression,
    Node,
    Product,
    Sum,
    bound_by,
    call,
    children,
    free_indices,
    map_accesses,
    primed,
    renamed,
    summed,
    unprimed,
)
from sparseauto.notation.operators import FUNCTIONS
from sparseauto.notation.programs import parse_program
from sparseauto.rewriting.definitions import Definitions, is_divisor, ones
from sparseauto.rewriting.expansion import factors_of

ZERO = Constant(0)
Factors = tuple[Node, ...]


class Adjoints:
    """For complex numbers `tiny` is the smallest normal number, and gradients are conjugate Wirtinger ones.

    `refuse` is called with the position in the text of an `argmax` that a gradient would have to pass.
    """

    def __init__(self, definitions: Definitions, tiny: float | None, refuse: Callable[[int], None]) -> None:
        self._d, self._tiny, self._refuse = definitions, tiny, refuse
        self._terms: dict[str, list[tuple[Access, Node]]] = defaultdict(list)  # for each mention of a tensor
        self._masked: set[str] = set()  # the adjoints that are zero wherever some sparse factor has no entry

    def add(self, atom: Node, term: Node) -> None:
        """Add `term` to the adjoint of `atom`. Any further indices that it has are to be summed."""
        if isinstance(atom, Access) and atom.name in self._d.active:
            self._terms[atom.name].append((atom, term))

    def propagate(self, formulas: Sequence[Expression]) -> None:
        """Pass the adjoints of `formulas` on to the tensors that they read, the last formula's first."""
        d = self._d
        for formula in reversed(formulas):
            result = formula.result
            if result.name not in self._terms:
                continue
            if result.name in d.without_gradient:
                self._refuse(d.without_gradient[result.name])
                continue
            d.stem = f"d{result.name}"
            scope = (*result.indices, *bound_by(formula.value))
            for pending, terms in self._grouped(result, scope).items():
                for atom, factors in self._weights(formula, d.added(terms)):
                    if isinstance(atom, Access) and atom.name in d.active:
                        if result.name in self._masked or any(map(required, factors)):
                            self._masked.add(atom.name)
                        factors = self._guarded(factors) if result.name in self._masked else factors
                        self.add(atom, self._term(atom, factors, (*scope, *pending)))

    def _grouped(self, result: Access, scope: tuple[str, ...]) -> dict[tuple[str, ...], list[Node]]:
        """Return the terms of an adjoint in the indices of `result`, by the indices still to be summed."""
        groups: dict[tuple[str, ...], list[Node]] = defaultdict(list)
        for mention, term in self._terms[result.name]:
            names = dict(zip(mention.indices, result.indices, strict=True))
            pending = sorted(set(free_indices(term)).difference(mention.indices))
            for index in pending:
                names[index] = primed(unprimed(index), {*scope, *names.values()})
            groups[tuple(names[index] for index in pending)].append(renamed(term, names))
        return groups

    def _term(self, atom: Access, factors: Factors, scope: tuple[str, ...]) -> Node:
        """Return the product of `factors`, summed down to the indices of `atom`.

        Summing a sparse tensor down to two of its modes would build a new pattern. Its other modes are
        therefore left to be summed later, when the adjoint reaches a tensor with only one of them.
        """
        d, kept = self._d, set(atom.indices)
        patterns = [set(keys(access)) for access in d.pattern(Product(factors))]
        if atom.name in d.formulas and len(patterns) == 1 and len(patterns[0] & kept) > 1:
            kept |= patterns[0]
        present = free_indices(Product(factors))
        unused = [index for index in scope if index not in kept and index not in present]
        return d.name(summed([*d.in_steps(factors, kept), *map(ones, unused)], kept))

    def of_operand(self, name: str) -> list[tuple[Access, Node]]:
        """Return the terms of an operand's gradient, each with the mention whose indices it has."""
        return self._terms.get(name, [])

    def _weights(self, formula: Expression, adjoint: Node) -> Iterator[tuple[Node, Factors]]:
        """Yield each atom that `formula` reads, with the adjoint and the factors that weigh its change."""
        value = formula.value.body if isinstance(formula.value, Sum) else formula.value
        match value:
            case Addition(terms):
                yield from ((term, (adjoint,)) for term in terms)
            case Product(factors):
                for number, factor in enumerate(factors):
                    others = factors[:number] + factors[number + 1 :]
                    # Dividing twice does not overflow where the square of the divisor would.
                    slope = (Constant(-1), factor, factor) if is_divisor(factor) else ()
                    yield (
                        children(factor)[0] if slope else factor,
                        (adjoint, *self._conjugates((*others, *slope))),
                    )
            case Call("conj", (x,)):
                yield x, self._conjugates((adjoint,))
            case Call("abs", (x,)) if self._tiny is not None:
                # The real part of the adjoint, times x / |x|; `tiny` makes that 0 at 0.
                size = self._d.name(Addition((formula.result, Constant(self._tiny))))
                for half in (adjoint, *self._conjugates((adjoint,))):
                    yield x, (half, Constant(0.5), x, call("reciprocal", size))
            case Call(function, arguments):
                known = {**dict(zip("xyz", arguments, strict=False)), "r": formula.result}
                for argument, text in zip(arguments, FUNCTIONS[function].slopes, strict=True):
                    if text != "0" and getattr(argument, "name", "") in self._d.active:
                        own = factors_of(self._d, map_accesses(_slope(text), lambda a: known[a.name]))
                        yield (
                            argument,
                            (adjoint, *self._conjugates(tuple(f for f in own if f != Constant(1)))),
                        )

    def _conjugates(self, factors: Factors) -> Factors:
        def conjugate(node: Node) -> Node:
            if isinstance(node, Constant):
                return Constant(node.value.conjugate())
            if is_divisor(node):
                return call("reciprocal", conjugate(children(node)[0]))
            return (
                node if isinstance(node, Call) and node.function == "stored" else self._d.call("conj", node)
            )

        return factors if self._tiny is None else tuple(map(conjugate, factors))

    def _guarded(self, factors: Factors) -> Factors:
        """Return `factors`, with those made finite that would turn a zero of the dense adjoint into NaN.

        Such a zero stands for positions that a sparse factor does not store, which must contribute nothing.
        """
        d, (adjoint, *others) = self._d, factors
        if required(adjoint):
            return factors
        walked = [set(keys(access)) for access in required(Product(tuple(others)))]

        def guarded(factor: Node) -> Node:
            is_walked = any(len(own.intersection(free_indices(factor))) > 1 for own in walked)
            if is_walked or not is_singular(factor, d.singular):
                return factor
            x = children(factor)[0] if is_divisor(factor) else factor
            is_sound = d.call(
                "less",
                *((ZERO, d.call("abs", x)) if is_divisor(factor) else (d.call("abs", x), Constant(math.inf))),
            )
            keeps = d.call("maximum", is_sound, d.call("not_equal", adjoint, ZERO))
            safe = d.call("where", keeps, x, Constant(int(is_divisor(factor))))
            return call("reciprocal", safe) if is_divisor(factor) else safe

        return (adjoint, *map(guarded, others))


@cache
def _slope(text: str) -> Node:
    """Return a derivative from the table of functions, whose arguments are the scalars x, y, z and r."""
    return parse_program(f"x = 0; y = 0; z = 0; r = 0; slope = {text}").value
