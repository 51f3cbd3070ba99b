"""One statement with many factors as several with few, in the order that `ordering` finds."""

from __future__ import annotations

from collections.abc import Callable, Container

from sparseauto.ir.iteration import is_assembled, is_singular, owners, required
from sparseauto.ir.statements import flatten
from sparseauto.notation.nodes import Addition, Expression, Node, Product, free_indices
from sparseauto.rewriting.ordering import Factor, Planner
from sparseauto.rewriting.placement import Statements, mask_factors
from sparseauto.rewriting.sizes import Sizes


def contracted(
    formula: Expression,
    sizes: Sizes,
    fresh: Callable[[], str],
    singular: Container[str],
    exact: bool,
    room: float,
) -> list[Expression]:
    """Return statements that end with the result of `formula`, and are each best run as one loop nest.

    The tensors `singular` may be infinite. With `exact`, temporaries keep their patterns. None of them has
    more than `room` elements.
    """
    target = formula.result
    if formula.algebra != "sum" or isinstance(formula.value, Addition):
        return [formula]
    nodes = {(n,): factor for n, factor in enumerate(flatten(formula.value, target.indices))}
    factors = tuple(
        Factor(numbers, frozenset(free_indices(node)), tuple(required(node)), is_singular(node, singular))
        for numbers, node in nodes.items()
    )
    masks, statements = (target,) * bool(target.pattern_source), Statements(sizes, fresh)
    sparse = (*masks, *required(Product(tuple(nodes.values()))))
    keeps_patterns = exact or is_assembled(target)

    def fits(made: Factor) -> bool:
        return (
            sizes.points(
                made.indices,
                (*made.sparse, *(a for a in sparse if len(made.indices.intersection(a.indices)) > 1)),
            )
            <= room
        )

    order = Planner(sizes, frozenset(target.indices), masks, keeps_patterns, fits).best(factors)
    if not order.steps:
        return [formula]
    left: dict[tuple[int, ...], Node] = dict(nodes.items())
    for step in order.steps:
        part = [left.pop(factor.numbers) for factor in step.part]
        context = (*masks, *required(Product(tuple(left.values()))))
        indices = [index for index in free_indices(Product(tuple(part))) if index in step.made.indices]
        if step.made.sparse:
            part += mask_factors(context, indices)
            made = statements.sparse_target(fresh(), indices, part)
        else:
            made = statements.dense_target(fresh(), indices, context)
        statements.add(made, part)
        shares_loops = made.owner in owners(sparse) and (
            not step.made.sparse or made.owner in owners(context) or not context
        )
        left[step.made.numbers] = made if shares_loops else statements.by_itself(made)
    statements.add(target, list(left.values()))
    return statements.formulas
