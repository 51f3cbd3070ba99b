"""Where a temporary is stored: whole, or only at the positions of the sparse tensors that use it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

from sparseauto.formats import Format
from sparseauto.ir.iteration import is_assembled, keys, owners, required
from sparseauto.ir.sparsity import sharing, sparse_target
from sparseauto.notation.nodes import (
    Access,
    Addition,
    Call,
    Constant,
    Expression,
    Node,
    Product,
    call,
    free_indices,
    map_accesses,
    summed,
)
from sparseauto.rewriting.sizes import Sizes

Context = tuple[Access, ...]  # sparse tensors outside whose patterns a value is not wanted

WORTH_A_PATTERN = 16.0  # times fewer positions; building a pattern costs far more than filling an array


class Statements:
    """A growing list of flat statements. `fresh` names a new temporary."""

    def __init__(self, sizes: Sizes, fresh: Callable[[], str]) -> None:
        self.sizes, self.fresh = sizes, fresh
        self.formulas: list[Expression] = []
        self._links: dict[tuple[Context, frozenset[str]], Access] = {}

    def dense_target(self, name: str, indices: Sequence[str], context: Context) -> Access:
        """Return the smallest tensor that has a place for each use, within `context`, of a dense value."""
        sizes, order = self.sizes, tuple(sorted(indices, key=self.sizes.is_width))
        options = [(sizes.volume(order), Access.dense(name, order))]
        for access in context:
            if len(covered := set(keys(access)).intersection(order)) > 1:
                target = _on_pattern(name, order, access.owner, covered)
                # Of equal sizes the pattern wins, since its loops are those of the readers.
                options.insert(0, (sizes.points(target.indices, [target]), target))
        size, best = min(options, key=lambda option: option[0])
        linked = _linking(context, order)
        selected = frozenset(index for access in linked for index in keys(access))
        paths = sizes.points(selected, linked)
        if len(linked) > 1 and WORTH_A_PATTERN * paths * sizes.volume(set(order) - selected) < size:
            pattern = self._link(linked, selected.intersection(order))
            return _on_pattern(name, order, pattern, set(pattern.indices))
        return best

    def sparse_target(self, name: str, indices: Sequence[str], factors: Sequence[Node]) -> Access:
        """Return the tensor for a product of sparse `factors`: on a pattern of theirs, if one serves."""
        sparse = required(Product(tuple(factors)))
        levels = [index for access in sparse for index in keys(access) if index in indices]
        order = tuple(dict.fromkeys([*levels, *sorted(indices, key=self.sizes.is_width)]))
        target = sparse_target(Access.dense(name, order), tuple(sparse))
        return self.shared_or_new(target, factors)

    def shared_or_new(self, target: Access, factors: Sequence[Node]) -> Access:
        """Return the sparse `target` on the only pattern among `factors`, or else with one of its own."""
        sparse = required(Product(tuple(factors)))
        shared = sharing(target, owners(sparse))
        if shared.pattern_source or not target.is_sparse:
            return shared
        positions = self.sizes.points({index for access in sparse for index in keys(access)}, sparse)
        self.sizes.declare(target.name, positions)
        has_many_rows = len(keys(target)) > 1 and self.sizes.volume(target.stored[:1]) <= 16 * positions
        return target.laid_out(target.stored, "d" + target.format.levels[1:]) if has_many_rows else target

    def add(self, target: Access, factors: Sequence[Node], algebra: str = "sum") -> Access:
        """Add the statement that reduces the product of `factors` into `target`; return how to read it."""
        factors = self._on_one_pattern(target, _without_needless_masks(target, factors))
        self.formulas.append(Expression(target, summed(factors, target.indices), algebra=algebra))
        return target

    def add_union(self, target: Access, terms: Sequence[Node]) -> Access:
        """Add the statement that gives `target` the sum of `terms`, and the union of their patterns."""
        plain = tuple(map_accesses(term, self.by_itself) for term in terms)
        target = sparse_target(target, plain)
        self.sizes.declare(
            target.name, sum(self.sizes.points(keys(target), required(term)) for term in plain)
        )
        self.formulas.append(Expression(target, Addition(plain)))
        return target

    def by_itself(self, access: Access) -> Access:
        """Return `access` as a sparse tensor in its own right, whichever pattern it was computed on."""
        if access.pattern_source:
            self.sizes.declare(access.name, self.sizes.distinct(access, keys(access)))
        return replace(access, pattern_source=None)

    def _on_one_pattern(self, target: Access, factors: Sequence[Node]) -> list[Node]:
        """Let only the tensors on one pattern share its positions, since the loops must follow its levels."""
        sources = [target.pattern_source, *(a.pattern_source for a in required(Product(tuple(factors))))]
        chosen = [source for source in sources if source and _allows_rows(source, target)]

        def read(access: Access) -> Access:
            if access.pattern_source and not chosen and _allows_rows(access.pattern_source, target):
                chosen.append(access.pattern_source)
            return access if access.pattern_source in (None, *chosen[:1]) else self.by_itself(access)

        return [map_accesses(factor, read) for factor in factors]

    def _link(self, linked: Context, indices: frozenset[str]) -> Access:
        """Return a tensor with an entry wherever the product of the patterns of `linked` has one."""
        if (linked, indices) not in self._links:
            factors = [call("stored", access) for access in linked]
            target = self.sparse_target(self.fresh(), sorted(indices), factors)
            self._links[linked, indices] = self.by_itself(self.add(target, factors))
        return self._links[linked, indices]


def mask_factors(context: Context, indices: Sequence[str]) -> list[Node]:
    """Return factors that confine a sparse product with `indices` to the patterns of `context`."""
    whole = (a for a in context if len(keys(a)) == len(keys(a.owner)))
    return [call("stored", a) for a in owners(whole) if len(a.indices) > 1 and set(a.indices) <= set(indices)]


def _allows_rows(pattern: Access, target: Access) -> bool:
    """Return whether loops that follow `pattern` can finish an assembled `target` one row at a time.

    They can if the pattern starts with the row, or has the sums before the target's other indices. A
    pattern over just the target's keys is allowed too, since its entries are the target's.
    """
    if not is_assembled(target) or len(keys(target)) < 2:
        return True
    ranks = [0 if index == target.stored[0] else 1 + (index in target.indices) for index in keys(pattern)]
    return ranks[0] == 0 or ranks == sorted(ranks) or set(keys(target)) == set(keys(pattern))


def _on_pattern(name: str, order: tuple[str, ...], owner: Access, covered: set[str]) -> Access:
    """Return a tensor on the fewest levels of `owner` that include `covered`, with a dense block."""
    depth = 1 + max(map(owner.stored.index, covered))
    depth += len(owner.format.levels[depth - 1 :]) - len(owner.format.levels[depth - 1 :].lstrip("d"))
    pattern = owner.stored[:depth]
    block = tuple(index for index in order if index not in pattern)
    return Access(name, pattern + block, Format(owner.format.levels[:depth] + "d" * len(block)), owner)


def _linking(context: Context, indices: Sequence[str]) -> Context:
    """Return the group of tensors, joined by their indices, that links the most of `indices`."""
    groups: list[list[Access]] = []
    for access in owners(context):
        touching = [g for g in groups if any(set(keys(access)) & set(keys(other)) for other in g)]
        groups = [g for g in groups if g not in touching] + [[*(a for g in touching for a in g), access]]

    def reach(group: list[Access]) -> int:
        return len({index for access in group for index in keys(access)}.intersection(indices))

    best = max(groups, key=reach, default=[])
    return tuple(best) if reach(best) > 1 else ()


def _without_needless_masks(target: Access, factors: Sequence[Node]) -> list[Node]:
    """Drop each `stored(B)` that the loops obey anyway, and each factor of 1."""
    kept = list(factors)
    for factor in factors:
        if (
            isinstance(factor, Call)
            and factor.function == "stored"
            and isinstance(mask := factor.arguments[0], Access)
        ):
            others = kept[: kept.index(factor)] + kept[kept.index(factor) + 1 :]
            walked = [target] * bool(target.pattern_source) + required(Product(tuple(others)))
            is_walked = any(a.owner == mask.owner and len(keys(a)) >= len(keys(mask)) for a in walked)
            is_looped = set(mask.indices) <= {*target.indices, *free_indices(Product(tuple(others)))}
            if is_looped and (is_walked or not mask.is_sparse):
                kept = others
    return kept or [Constant(1)]
