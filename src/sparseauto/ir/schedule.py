"""The public `Schedule`: a loop tree for an expression, and the directives that change it."""

from __future__ import annotations

import json
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from sparseauto.errors import OperandTypeError, ScheduleError
from sparseauto.ir import complexity, drawing, physical, printing, restructuring, serial
from sparseauto.ir.arguments import integer, loop_order, names, steps, word
from sparseauto.ir.identity import identity
from sparseauto.ir.legality import check, checked_statements
from sparseauto.ir.polynomial import Polynomial
from sparseauto.ir.rebuild import recipe
from sparseauto.ir.start import Formats, checked_formats
from sparseauto.ir.tree import Step, Stmt, reads, statements_of, target_of
from sparseauto.notation.nodes import Expression, Product


@dataclass(frozen=True, eq=False, repr=False)
class Schedule:
    """A way to compute an expression. Each directive returns a new schedule, or says why it cannot.

    A `path` leads to a run of loops: 0 enters a producer and 1 a consumer. Schedules are equal if they
    differ only in the names of temporaries and the order of adjacent producers.
    """

    expression: Expression
    root: Stmt
    # Whether `root` runs the statements that `rewriting` made of the expression, and not its own factors.
    is_rewritten: bool = False

    def loopfuse(
        self, loc: int, pol: bool = True, path: Iterable[int] = (), *, share: int | None = None
    ) -> Schedule:
        """Cut a product after `loc` factors. The left part becomes the producer if `pol`, else the right.

        The halves share their common outer loops, or the first `share` loops: 0 is an unfused split.
        """
        if pol not in (True, False):
            raise OperandTypeError(f"pol must be True or False, not {pol!r}; give a path as path=")
        share = None if share is None else integer(share, "share")
        root = restructuring.loopfuse(self._factors, self.root, integer(loc, "loc"), pol, steps(path), share)
        return self._changed("loopfuse", root)

    def unfuse(self, index: str, path: Iterable[int] = ()) -> Schedule:
        """Move a shared loop into those of the producer and consumer that use it.

        If both do, the temporary gains the index: a tile of it, after `split`.
        """
        root = restructuring.unfuse(self._factors, self.root, word(index, "index"), steps(path))
        return self._changed("unfuse", root)

    def hoist(self, temporary: str, path: Iterable[int] = (), *, share: int = 0) -> Schedule:
        """Compute a temporary further out: inside only the first `share` loops at `path`.

        It gains the indices of the loops that it leaves and depends on.
        """
        name, share = word(temporary, "temporary"), integer(share, "share")
        return self._changed("hoist", restructuring.hoist(self._factors, self.root, name, steps(path), share))

    def reorder(self, order: Iterable[str], path: Iterable[int] = ()) -> Schedule:
        """Put a run of loops in `order`. Name a split index twice: first its tiles, then the loop within."""
        loops = loop_order(order, restructuring.index_order(self._factors))
        return self._changed("reorder", restructuring.reorder(self.root, loops, steps(path)))

    def permute(self, operands: Iterable[str | int], path: Iterable[int] = ()) -> Schedule:
        """Put the factors of a product in the order of `operands`, which are names or present positions."""
        wanted = names(operands, [access.name for access in reads(self.root)], "operands")
        factors = tuple(item if isinstance(item, str) else integer(item, "a position") for item in wanted)
        return self._changed("permute", restructuring.permute(self.root, factors, steps(path)))

    def linearize(self, path: Iterable[int] = ()) -> Schedule:
        """Go back to one perfect nest of plain loops."""
        return self._changed("linearize", restructuring.linearize(self._factors, self.root, steps(path)))

    def split(self, index: str, size: int, path: Iterable[int] = ()) -> Schedule:
        """Make a loop into one over tiles of `size` iterations and one within a tile."""
        root = physical.split(self.root, word(index, "index"), integer(size, "size"), steps(path))
        return self._changed("split", root)

    def vectorize(self, index: str, path: Iterable[int] = (), *, size: int = 0) -> Schedule:
        """Run a dense loop on vectors: up to `size` side by side, or as many as the registers hold."""
        return self._marked("vectorize", index, path, step=Step.VECTOR, size=integer(size, "size"))

    def unroll(self, index: str, size: int, path: Iterable[int] = ()) -> Schedule:
        """Run `size` iterations side by side, through everything inside the loop."""
        return self._marked("unroll", index, path, step=Step.UNROLL, size=integer(size, "size"))

    def parallelize(self, index: str, path: Iterable[int] = ()) -> Schedule:
        """Share out an outermost loop among threads."""
        return self._marked("parallelize", index, path, parallel=True)

    def prefetch(self, index: str, path: Iterable[int] = ()) -> Schedule:
        """Fetch ahead the rows that a loop over stored coordinates will gather."""
        return self._marked("prefetch", index, path, prefetch=True)

    def lead(self, index: str, operand: str, path: Iterable[int] = ()) -> Schedule:
        """Have a loop walk the coordinates of `operand`, and look them up in the other sparse factors."""
        return self._marked("lead", index, path, lead=word(operand, "operand"))

    def relayout(self, formats: Formats) -> Schedule:
        """Store tensors, such as `"B"`, `"B(j,i)"` or `"T1"`, in other formats. Operands are copied.

        Loops move as far as the new levels need.
        """
        return self._changed("relayout", physical.relayout(self.root, checked_formats(formats)))

    def follow(self, temporary: str, operand: str) -> Schedule:
        """Store a temporary only at the positions that a sparse operand stores."""
        root = physical.follow(self.root, word(temporary, "temporary"), word(operand, "operand"))
        return self._changed("follow", root)

    @cached_property
    def time(self) -> Polynomial:
        """Over all assignments, the iterations of the loops around each."""
        return complexity.time(complexity.Symbols(self.expression), self.root)

    @cached_property
    def memory(self) -> Polynomial:
        """The elements of all temporaries. A scalar counts 0."""
        return complexity.memory(complexity.Symbols(self.expression), self.root)

    @property
    def loop_depth(self) -> int:
        """The number of loops around the deepest assignment."""
        return complexity.loop_depth(self.root)

    @property
    def memory_depth(self) -> int:
        """The most indices on one temporary."""
        return complexity.memory_depth(self.root)

    def check(self) -> None:
        """Raise a `ScheduleError` with the reason, unless the loops are legal and compute the expression."""
        (checked_statements if self.is_rewritten else check)(self.expression, self.root)

    def brackets(self) -> str:
        """Return the one-line form `loops <temporary; producer, consumer>`."""
        return printing.brackets(self.expression, self.root)

    def directives(self) -> str:
        """Return a Python expression that rebuilds this schedule: directives, or its JSON if they cannot."""
        found = not self.is_rewritten and recipe(self.expression, self.root)
        return found or f"sa.Schedule.from_json({self.to_json()!r})"

    def to_json(self) -> str:
        """Return the schedule as versioned JSON, which every later release can read."""
        return json.dumps(serial.to_data(self.expression, self.root, self.is_rewritten))

    @classmethod
    def from_json(cls, text: str | bytes) -> Schedule:
        """Return the schedule that `to_json` wrote, checked to be legal and to compute its expression."""
        return cls(*serial.from_data(serial.parse_json(text)))

    def __str__(self) -> str:
        return printing.pseudo_code(self.expression, self.root)

    def __repr__(self) -> str:
        return f"Schedule({self.brackets()})"

    def _repr_svg_(self) -> str:
        return drawing.svg(self.root)

    def __eq__(self, other: object) -> bool:
        return self._identity == other._identity if isinstance(other, Schedule) else NotImplemented

    def __hash__(self) -> int:
        return hash(self._identity)

    def __reduce__(self) -> tuple[type[Schedule], tuple[Expression, Stmt, bool]]:
        return Schedule, (self.expression, self.root, self.is_rewritten)

    @cached_property
    def _identity(self) -> Hashable:
        return self.expression, identity(self.root)

    @property
    def _factors(self) -> Expression:
        """The formula whose names and indices the directives go by."""
        if not self.is_rewritten:
            return self.expression
        targets = (target_of(tree) for tree in statements_of(self.root))
        return Expression(target_of(self.root), Product((*targets, *reads(self.root))))

    def _marked(self, directive: str, index: str, path: Iterable[int], **changes: Any) -> Schedule:
        return self._changed(
            directive, physical.mark(self.root, word(index, "index"), steps(path), **changes)
        )

    def _changed(self, directive: str, root: Stmt) -> Schedule:
        try:
            formulas = (
                checked_statements(self.expression, self.root) if self.is_rewritten else [self.expression]
            )
            trees = statements_of(root)
            if len(trees) != len(formulas):
                raise ScheduleError("it would merge statements of a program; give the path to one of them")
            for formula, tree in zip(formulas, trees, strict=True):
                check(formula, tree)
            if self.is_rewritten:
                checked_statements(self.expression, root)
        except ScheduleError as error:
            raise ScheduleError(f"cannot {directive}: {error}") from None
        return Schedule(self.expression, root, self.is_rewritten)
