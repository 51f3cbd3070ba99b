"""The directives that lead from the unfused nest to a given tree."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace

from sparseauto.errors import Error, ScheduleError
from sparseauto.formats import Format
from sparseauto.ir import physical, restructuring
from sparseauto.ir.chains import chain, ordered_accesses, suited_order
from sparseauto.ir.identity import identity
from sparseauto.ir.legality import check
from sparseauto.ir.sections import Leaf, Path, Section, descend, sections
from sparseauto.ir.start import formatted, starting_nest
from sparseauto.ir.tree import Assign, Forall, Step, Stmt, Where, branches, leaves, reads, target_of
from sparseauto.notation.nodes import Access, Call, Constant, Expression, Node, accesses, children
from sparseauto.notation.text import show

Atoms = Counter[Hashable]


def recipe(expression: Expression, goal: Stmt) -> str | None:
    """Python text that builds `goal` by directives, each replayed and checked, or None."""
    plain = {
        access.name: Access.dense(access.name, access.indices).format for access in accesses(expression.value)
    }
    formats = {a.name: a.format for a in accesses(expression.value) if a.format != plain[a.name]}
    try:
        builder = _Builder(formatted(show(expression), formats), goal)
        builder.build()
    except Error:
        return None
    if (builder.expression, identity(builder.root)) != (expression, identity(goal)):
        return None
    options = f", formats={_literal(formats)}" if formats else ""
    return f"sa.schedule({_literal(show(expression))}{options})" + "".join(builder.calls)


def _literal(value: object) -> str:
    match value:
        case Format():
            return f"sa.{value!r}" if " " in str(value) else _literal(str(value))
        case str():
            return f'"{value}"'
        case tuple():
            return f"[{', '.join(map(_literal, value))}]"
        case dict():
            return "{" + ", ".join(f"{_literal(key)}: {_literal(item)}" for key, item in value.items()) + "}"
        case _:
            return repr(value)


def _atoms(node: Node, root: Stmt) -> Atoms:
    """Return the operands, constants and functions behind `node`, which match the factors of two trees."""
    found: Atoms = Counter()
    parts = children(node)
    match node:
        case Access(name, indices):
            parts = tuple(
                factor for leaf in leaves(root) if leaf.target.name == name for factor in leaf.factors
            )
            found[name, indices] = int(not parts)
        case Constant(own) | Call(own):
            found[own] = 1
    return sum((_atoms(part, root) for part in parts), +found)


class _Builder:
    def __init__(self, expression: Expression, goal: Stmt) -> None:
        self.expression = expression
        self.goal = goal
        self.root = starting_nest(expression)
        self.calls: list[str] = []

    def build(self) -> None:
        if identity(self.root) == identity(self.goal):
            return
        wanted = {show(a): a.format for a in reads(self.goal) if a.name in self.expression.operands}
        self.relayout(
            {show(a): wanted[show(a)] for a in reads(self.root) if wanted.get(show(a), a.format) != a.format}
        )
        self.shape(self.goal, ())
        pairs = list(zip(leaves(self.root), leaves(self.goal), strict=False))
        renamed = {theirs.target.name: ours.target.name for ours, theirs in pairs}
        for ours, theirs in pairs:
            self.store(ours.target.name, theirs.target, renamed)
        for path, section in sections(self.goal):
            for loop in section.loops:
                self.mark(loop, path, renamed)

    def apply(self, root: Stmt, directive: str, *arguments: object, **options: object) -> None:
        if root != self.root:
            check(self.expression, root)
            self.root = root
            named = [
                f"{name}={_literal(value)}" for name, value in options.items() if value not in ((), None)
            ]
            self.calls.append(f".{directive}({', '.join([*map(_literal, arguments), *named])})")

    def shape(self, goal: Stmt, path: Path) -> None:
        section = Section.of(goal)
        for loop in section.loops:
            if loop.step is Step.TILE:
                root = physical.split(self.root, loop.index, loop.size, path)
                self.apply(root, "split", loop.index, loop.size, path=path)
        self.reorder(section, path)
        if isinstance(section.end, Assign):
            self.permute(
                self.places([_atoms(factor, self.goal) for factor in section.end.factors], path), path
            )
        elif isinstance(section.end, Where):
            self.produce(_atoms(target_of(section.end.producer), self.goal), len(section.loops), path)
        for number, branch in enumerate(branches(section.end)):
            self.shape(branch, (*path, number))

    def reorder(self, goal: Section, path: Path) -> None:
        """Put the loops of `goal` first, and the others as near as can be to their order further in."""
        present = descend(self.root, path)[1]
        rest = Counter(present.order) - Counter(goal.order)
        further = [index for _, section in sections(goal.end) for index in section.order if index in rest]
        chains = [chain(access) for access in ordered_accesses(present.end)]
        order = goal.order + suited_order([*further, *rest], chains)
        written = (
            "".join(order) if all(len(i) == 1 for i in restructuring.index_order(self.expression)) else order
        )
        self.apply(restructuring.reorder(self.root, order, path), "reorder", written, path=path)

    def places(self, wanted: Iterable[Atoms], path: Path) -> list[int]:
        """Return the positions of the factors at `path` that make up each of `wanted`, or none."""
        factors = restructuring.leaf_at(self.root, path).assign.factors
        left = {place: _atoms(factor, self.root) for place, factor in enumerate(factors)}
        found: list[int] = []
        for atoms in wanted:
            taken = []
            for place in sorted(left, key=lambda place: -left[place].total()):
                if left[place] <= atoms:
                    atoms = atoms - left.pop(place)
                    taken.append(place)
            if atoms:
                return []
            found += sorted(taken)
        return found

    def permute(self, places: list[int], path: Path) -> None:
        factors = restructuring.leaf_at(self.root, path).assign.factors
        names = [factor.name for factor in factors if isinstance(factor, Access)]
        operands = tuple(names[place] if len(set(names)) == len(factors) else place for place in places)
        self.apply(restructuring.permute(self.root, operands, path), "permute", operands, path=path)

    def produce(self, atoms: Atoms, share: int, path: Path) -> None:
        """Have a producer of `atoms` follow the first `share` loops at `path`."""
        below = list(sections(descend(self.root, path)[1].built(), path))
        made = [target_of(section.end.producer) for _, section in below if isinstance(section.end, Where)]
        name = next((temporary.name for temporary in made if _atoms(temporary, self.root) == atoms), None)
        if name is None:
            found = ((at, self.places([atoms], at)) for at, section in below if Leaf.of(section.end))
            at, places = next(((at, places) for at, places in found if places), (path, []))
            name = self.cut(places, share if at == path else 0, at)
        root = restructuring.hoist(self.expression, self.root, name, path, share)
        self.apply(root, "hoist", name, path=path, share=share or None)

    def cut(self, places: list[int], share: int, path: Path) -> str:
        """Make a temporary of the factors at `places`, and give its name."""
        others = [
            n for n in range(len(restructuring.leaf_at(self.root, path).assign.factors)) if n not in places
        ]
        pol = others + places != sorted(others + places)
        if pol:
            self.permute(places + others, path)
        loc = len(places if pol else others)
        root = restructuring.loopfuse(self.expression, self.root, loc, pol, path, share)
        is_usual = root == restructuring.loopfuse(self.expression, self.root, loc, pol, path, None)
        self.apply(
            root, "loopfuse", loc, pol=None if pol else False, path=path, share=None if is_usual else share
        )
        return target_of(descend(root, (*path, 0))[1].end).name

    def relayout(self, formats: dict[str, Format]) -> None:
        if formats:
            self.apply(physical.relayout(self.root, formats), "relayout", formats)

    def store(self, name: str, goal: Access, renamed: Mapping[str, str]) -> None:
        def present() -> Access:
            return next(leaf.target for leaf in leaves(self.root) if leaf.target.name == name)

        if sorted(present().indices) != sorted(goal.indices):
            raise ScheduleError("the trees have different temporaries")
        if present() == replace(goal, name=name):
            return
        if goal.pattern_source is None:
            self.relayout({name: present().laid_out(goal.stored, goal.format.levels).format})
        elif (present().stored, present().pattern_source) != (goal.stored, goal.pattern_source):
            self.relayout({name: present().laid_out(goal.stored, "d" * len(goal.stored)).format})
            source = renamed.get(goal.pattern_source.name) or show(goal.pattern_source)
            self.apply(physical.follow(self.root, name, source), "follow", name, source)

    def mark(self, loop: Forall, path: Path, renamed: Mapping[str, str]) -> None:
        def marked(**changes: object) -> Stmt:
            return physical.mark(self.root, loop.index, path, **changes)

        if loop.step is Step.VECTOR:
            root = marked(step=loop.step, size=loop.size)
            self.apply(root, "vectorize", loop.index, path=path, size=loop.size or None)
        if loop.step is Step.UNROLL:
            self.apply(marked(step=loop.step, size=loop.size), "unroll", loop.index, loop.size, path=path)
        if loop.parallel:
            self.apply(marked(parallel=True), "parallelize", loop.index, path=path)
        if loop.prefetch:
            self.apply(marked(prefetch=True), "prefetch", loop.index, path=path)
        if loop.lead:
            lead = renamed.get(loop.lead, loop.lead)
            self.apply(marked(lead=lead), "lead", loop.index, lead, path=path)
