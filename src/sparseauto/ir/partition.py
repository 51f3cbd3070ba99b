"""How threads can share out the outermost loop of a stage."""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum

from sparseauto.ir.iteration import is_assembled, keys, lead_of, required_by
from sparseauto.ir.tree import Forall, Step, Stmt, leaves, reads, target_of, walk
from sparseauto.notation.nodes import Access

WIDEST_VECTOR = 16  # elements; for floats, also a cache line


class Writes(Enum):
    ALONE = "one thread"
    OWNED = "each thread owns rows of the target"
    CARRIED = "each thread owns rows of the target; pieces of a long row are added afterwards"
    COPIES = "each chunk adds to a copy of the target, and the copies are summed"


@dataclass(frozen=True, slots=True)
class ThreadPartition:
    """Rows are the iterations of the outermost loop: the positions of `lead`, or all of `index`."""

    writes: Writes
    index: str | None = None
    lead: Access | None = None
    weighed: Access | None = None  # the sparse tensor whose entries measure the work of a row
    splits: bool = False  # whether a row may be cut between the positions of `weighed`'s second level
    grain: int = 1  # chunks that are a multiple of this many rows leave no ragged ends


def partition_of(stage: Stmt) -> ThreadPartition:
    target = target_of(stage)
    if not isinstance(stage, Forall):
        return ThreadPartition(Writes.ALONE)
    index, lead = stage.index, lead_of(stage, ())
    if is_assembled(target) and not (stage.step is Step.ONE and keys(target)[:-1][:1] == (index,)):
        return ThreadPartition(Writes.ALONE)
    owned = index in target.indices and not (lead and lead.format.levels[0] == "c")
    if not owned and target.is_sparse:
        return ThreadPartition(Writes.ALONE)

    inner = {target_of(stmt).name for stmt in walk(stage)}
    used = [a for a in reads(stage) if a.name not in inner] + [target] * bool(target.pattern_source)
    following = [a.owner for a in used if keys(a)[:1] == (index,)]
    weighed = lead or next((a for a in following if a.format.levels[0] == "d"), None)
    splits = weighed is not None and _is_additive(stage, weighed)
    grain = WIDEST_VECTOR if stage.step is Step.VECTOR else max(stage.size, 1)
    if not owned:
        writes = Writes.COPIES
    elif target.is_sparse:
        writes = Writes.OWNED
        splits = splits and target.pattern_source == weighed and len(keys(target)) > 1
    else:
        splits = splits and lead is None and target.stored[0] == index
        writes = Writes.CARRIED if splits else Writes.OWNED
    return ThreadPartition(writes, index, lead, weighed, splits, 1 if splits else grain)


def _is_additive(stage: Stmt, access: Access) -> bool:
    """Return whether `stage` is the sum of what it computes from the pieces of a row of `access`."""
    uses = sum(any(access in (a, a.pattern_source) for a in reads(leaf)) for leaf in leaves(stage))
    return uses == 1 and access.format.levels[:2] in ("ds", "ss", "dc") and access in required_by(stage)
