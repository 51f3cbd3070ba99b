"""Schedule trees as pseudo-code and in the paper's bracket form."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator

from sparseauto.ir.chains import pattern_owner, walked_by
from sparseauto.ir.passes import passes
from sparseauto.ir.sections import Section
from sparseauto.ir.tree import (
    Assign,
    Forall,
    Step,
    Stmt,
    Where,
    branches,
    leaves,
    reads,
    statements_of,
    target_of,
)
from sparseauto.notation.nodes import COORDINATE, Access, Expression, Node, Product, map_accesses
from sparseauto.notation.operators import ALGEBRAS
from sparseauto.notation.text import show


def assignment(leaf: Assign) -> str:
    return f"{show(leaf.target)} {ALGEBRAS[leaf.algebra].symbol} {show(Product(leaf.factors))}"


def walked_names(loop: Forall, outer: tuple[Forall, ...]) -> list[str]:
    """Return the tensors whose stored coordinates `loop` visits, the leading one first."""
    same = [other for other in (*outer, loop) if other.index == loop.index]
    names = dict.fromkeys(pattern_owner(access).name for other in same for access in walked_by(other))
    return sorted(names, key=lambda name: name != loop.lead)


def marks(loop: Forall) -> list[str]:
    step = f"{loop.step.value} {loop.size or ''}".strip() * (loop.step is not Step.ONE)
    return list(filter(None, ["parallel" * loop.parallel, step, "prefetch" * loop.prefetch]))


def _storage(access: Access) -> str:
    if access.pattern_source:
        return f"on the pattern of {access.pattern_source.name}"
    return f"stored as {access.format}"


def pseudo_code(expression: Expression, root: Stmt) -> str:
    given = {access.name: access.format for access in expression.inputs}
    copies = [access for access in reads(root) if given.get(access.name, access.format) != access.format]
    notes = [f"# {show(access)} is copied and {_storage(access)}" for access in copies]
    targets = (target_of(tree) for tree in statements_of(root))
    notes += [f"# {show(target)} is {_storage(target)}" for target in targets if target.is_sparse]
    return "\n".join([*dict.fromkeys(notes), *_statements(root)])


def nest_text(root: Stmt) -> str:
    """Return the loops and assignments of `root` as indented pseudo-code."""
    return "\n".join(_statements(root))


def _statements(root: Stmt) -> Iterator[str]:
    """Yield the lines of each statement, with those that share a pass under one heading."""
    shared = {id(stage): group for group in passes(root) if len(group) > 1 for stage in group}
    for tree in statements_of(root):
        group = shared.get(id(tree))
        if group and group[0] is tree and isinstance(tree, Forall):
            yield f"for a few rows of {tree.index} at a time:"
        yield from ("  " * bool(group) + line for line in _lines(tree, ()))


def _lines(stmt: Stmt, outer: tuple[Forall, ...]) -> Iterator[str]:
    indent = "  " * len(outer)
    match stmt:
        case Assign():
            yield indent + assignment(stmt)
        case Forall(index):
            names, notes = " & ".join(walked_names(stmt, outer)), ", ".join(marks(stmt))
            yield f"{indent}for {index}{names and ' in ' + names}{notes and f' [{notes}]'}:"
            outer = (*outer, stmt)
        case Where(producer=producer):
            temporary = target_of(producer)
            is_plain = temporary == Access.dense(temporary.name, temporary.indices)
            yield f"{indent}{show(temporary)} = 0" + ("" if is_plain else f"  # {_storage(temporary)}")
    for branch in branches(stmt):
        yield from _lines(branch, outer)


def brackets(expression: Expression, root: Stmt) -> str:
    """Return the form `loops <temporary; producer, consumer>`, with primes on loops over fibres."""
    short = _short_names(expression, root)
    uses = Counter(access.name for access in reads(root))

    def brief(access: Access) -> Access:
        return (
            access
            if uses[access.name] > 1 or access.name == COORDINATE
            else Access.dense(short.get(access.name, access.name), ())
        )

    def product(factors: tuple[Node, ...]) -> str:
        briefs = tuple(map_accesses(factor, brief) for factor in factors)
        words = [show(factor) for factor in briefs]
        return "".join(words) if all(w.isalpha() and len(w) == 1 for w in words) else show(Product(briefs))

    def text(stmt: Stmt, outer: tuple[Forall, ...]) -> str:
        section = Section.of(stmt)
        loops = " ".join(label(loop, outer + section.loops[:n]) for n, loop in enumerate(section.loops))
        inner = ", ".join(text(branch, outer + section.loops) for branch in branches(section.end))
        match section.end:
            case Assign(target, factors, algebra):
                symbol = ALGEBRAS[algebra].symbol
                return f"{loops and loops + ': '}{show(brief(target))} {symbol} {product(factors)}"
            case Where(producer=producer):
                temporary = target_of(producer)
                declared = Access.dense(brief(temporary).name, temporary.stored)
                return f"{loops} <{show(declared)}; {inner}>".lstrip()
            case _:
                return f"{loops} {{{inner}}}".lstrip()

    return "; ".join(text(tree, ()) for tree in statements_of(root))


def label(loop: Forall, outer: tuple[Forall, ...]) -> str:
    notes = ", ".join(marks(loop))
    return loop.index + "'" * bool(walked_names(loop, outer)) + (notes and f"[{notes}]")


def _short_names(expression: Expression, root: Stmt) -> dict[str, str]:
    """Return `t` for the only scalar temporary and `T` for the only array, as in the paper."""
    taken = {*(target_of(tree).name for tree in statements_of(root)), *expression.operands}
    temporaries = {leaf.target for leaf in leaves(root) if leaf.target.name not in taken}
    short = {}
    for letter, is_array in (("t", False), ("T", True)):
        kind = [temporary.name for temporary in temporaries if bool(temporary.indices) == is_array]
        if len(kind) == 1 and letter not in taken:
            short[kind[0]] = letter
    return short
