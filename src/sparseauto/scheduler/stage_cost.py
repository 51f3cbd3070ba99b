"""The cost of one given stage, item by item."""

from __future__ import annotations

from sparseauto.ir.iteration import keys, lead_of, required_by
from sparseauto.ir.tracking import WHOLE
from sparseauto.ir.tree import Assign, Forall, Stmt, Where, branches, leaves, reads, target_of
from sparseauto.notation.nodes import Access
from sparseauto.scheduler.costs import Model
from sparseauto.scheduler.kept_slices import sliced_cycles, sliced_matrix
from sparseauto.scheduler.open_loops import Loop


class StageCost:
    """`cycles` has the work at each level of `weighed`, or all of it in one item."""

    def __init__(self, model: Model, stage: Stmt, weighed: Access | None) -> None:
        self._model, self._weighed = model, weighed
        self.cycles = [0.0] * (len(keys(weighed)) if weighed else 1)
        self.iterations = 0.0
        self.copies: dict[Access, float] = {}  # the bytes of each operand that is copied
        self.hashed: set[str] = set()
        self.local_bytes = 0.0  # of the temporaries of one thread
        self._visit(stage, model.loops.root, 0)
        self.sliced = sliced_matrix(model, stage)
        if self.sliced:
            by_rows, by_entries = sliced_cycles(model, self.sliced, sum(self.cycles))
            self.cycles = [by_rows, by_entries] if weighed else [by_rows + by_entries]

    def _visit(self, stmt: Stmt, loop: Loop, level: int) -> None:
        model = self._model
        match stmt:
            case Assign(target, factors):
                cost = model.leaf(loop, target, factors, choose=False)
                self.cycles[level] += cost.cycles
                self.iterations += cost.iterations
                self.copies.update({way.access: way.copied for way in cost.readings if way.copied})
            case Forall(index, body, step, size):
                needed = tuple(a for a in required_by(body) if a.owner.name in model.statistics.patterns)
                lead = lead_of(stmt, [WHOLE, *(each for each in loop.order if each in loop.opened)])
                loop = model.loops.open(loop, index, step, size, needed, lead)
                if loop.lead and loop.lead == self._weighed:
                    level = loop.lead.stored.index(index)
                self.cycles[level] += loop.cycles
            case Where(producer=producer):
                declare(model, producer, loop)
                temporary = target_of(producer)
                if temporary.is_sparse and model.is_hashed(temporary, keys(temporary)):
                    self.hashed.add(temporary.name)
                elif temporary.indices:
                    self.local_bytes += model.statistics.bytes(temporary)
        for branch in branches(stmt):
            self._visit(branch, loop, level)


def declare(model: Model, producer: Stmt, loop: Loop) -> None:
    # The pattern of a union is estimated from its first term.
    terms = [leaf for leaf in leaves(producer) if leaf.target == target_of(producer)]
    known = ([a for a in required_by(leaf) if a.name in model.statistics.patterns] for leaf in terms)
    found = next(filter(None, known), []) if len(terms) > 1 else required_by(producer)
    indices = {index for access in reads(producer) for index in model.statistics.modes(access)}
    model.declare(target_of(producer), loop, tuple(found), indices)
