"""Where the entries of a sparse tensor gather while its pattern is still unknown."""

from __future__ import annotations

from abc import ABC, abstractmethod

from sparseauto.ir.iteration import keys, tail
from sparseauto.loops.context import identity
from sparseauto.loops.expressions import (
    FLAG,
    INDEX,
    ZERO,
    Apply,
    Expr,
    Number,
    Pointer,
    Type,
    Variable,
    flag,
    plus,
    times,
)
from sparseauto.loops.instructions import Allocate, For, If, Invoke, Jump, Let, Write
from sparseauto.lowering.builder import Builder
from sparseauto.lowering.kernel import Buffer
from sparseauto.notation.nodes import Access
from sparseauto.notation.operators import ALGEBRAS

Entry = tuple[Expr, ...]

FAILED = Variable("failed", FLAG)


class Workspace(ABC):
    """Entries are told apart by `own`, the last keys of `access`; each holds a dense block of values."""

    kind: str  # the C structure that holds its state, and the start of its helpers' names
    values: str  # the name of the array of values

    def __init__(self, out: Builder, access: Access, own: tuple[str, ...], algebra: str) -> None:
        self.out, self.inputs, self.access, self.own = out, out.inputs, access, own
        self.identity, self.width = identity(algebra), Number(len(own))
        self.state = out.fresh(f"{out.inputs.label(access)}_space", Type(self.kind))
        self.declaration = Let(self.state, Number(0, self.state.type), is_mutable=True)
        self.count = Variable(f"{self.state.name}.count")
        self.block = ZERO if out.counting else times(*map(out.inputs.extent, tail(access)))

    @abstractmethod
    def touch(self, entry: Entry) -> Expr:
        """Return the position of `entry`. If it is new, it is made, with the identity as its values."""

    @abstractmethod
    def flush(self, start: Expr) -> None:
        """Write the entries, in order, to the target from position `start` on, and forget them."""

    @abstractmethod
    def clear(self) -> None:
        """Forget the entries."""

    def find(self, entry: Entry) -> tuple[Expr, Expr]:
        """Return the position of `entry`, and the condition that it exists."""
        raise NotImplementedError

    def entry(self, number: Expr) -> tuple[Expr, Expr]:
        """Return the coordinate and position of the entry that came `number`th, where there is one key."""
        raise NotImplementedError

    def _call(self, action: str, *arguments: Expr, result: Variable | None = None) -> Invoke:
        return Invoke(result, f"{self.kind}_{action}", (self.state,), arguments)

    def _ask(self, question: str, type: Type, *arguments: Expr) -> Expr:
        address = Apply("address", (self.state,), Type(f"{self.kind} *"))
        return Apply(f"{self.kind}_{question}", (address, *arguments), type)

    def _own(self, entry: Entry) -> Entry:
        return entry[len(entry) - len(self.own) :]

    def _key(self, entry: Entry) -> Expr:
        return Apply("key", self._own(entry), Type("int64_t *"))

    def _crd(self, index: str) -> Pointer:
        return self.inputs.index_array(self.access, "crd", keys(self.access).index(index), is_constant=False)

    def _blocks(self, name: str) -> Pointer:
        return Pointer(name, "real", (ZERO, self.block))


class DenseTable(Workspace):
    """An array with a place for every possible entry."""

    kind = "table"

    def __init__(self, out: Builder, access: Access, own: tuple[str, ...], algebra: str) -> None:
        super().__init__(out, access, own, algebra)
        inputs, label = self.inputs, self.inputs.label(access)
        self._size, self._label = times(*map(inputs.extent, own)), label
        values = Buffer(f"{label}_values", out.spec.dtype.itemsize, own + tail(access), zeroed=True)
        flat = inputs.scratch(values, "real")
        stamps = inputs.scratch(Buffer(f"{label}_stamps", 4, own, zeroed=True), "uint32_t")
        self.values, self._list = flat.name, inputs.scratch(Buffer(f"{label}_list", 4, own), "int32_t")
        if ALGEBRAS[algebra].identity:
            # Scratch memory starts at zero, and so does the epoch that is kept after the stamps.
            each, size = out.fresh("e"), times(*map(inputs.extent, values.indices))
            fill = For(each, ZERO, size, (Write(flat[each], self.identity),))
            out.opening.append(If(flag("==", stamps[self._size], ZERO), (fill,)))
        out.opening += [self.declaration, self._call("open", stamps, self._list, self._size)]
        out.cleanup.append(self._call("close"))

    def _place(self, entry: Entry) -> Expr:
        place: Expr = ZERO
        for index, coordinate in zip(self.own, self._own(entry), strict=True):
            place = plus(times(place, self.inputs.extent(index)), coordinate)
        return self.out.let("key", place)

    def touch(self, entry: Entry) -> Expr:
        # The count of a result's entries needs no list of them.
        key, is_listed = self._place(entry), not self.out.counting or self.own == keys(self.access)
        self.out.emit(Invoke(None, "table_touch", (self.state,), (key, Number(int(is_listed)))))
        return key

    def find(self, entry: Entry) -> tuple[Expr, Expr]:
        key = self._place(entry)
        return key, self.out.let("found", self._ask("has", FLAG, key))

    def entry(self, number: Expr) -> tuple[Expr, Expr]:
        listed = Pointer(f"{self.state.name}.list", "int32_t", (ZERO,))[number]
        return listed, listed

    def clear(self) -> None:
        out = self.out
        if not out.counting:
            with out.counting_to("e", self.count) as each, out.counting_to("b", self.block) as part:
                out.emit(Write(self._blocks(self.values)[self.entry(each)[1], part], self.identity))
        out.emit(self._call("clear"))

    def flush(self, start: Expr) -> None:
        out, values = self.out, self._blocks(self.values)
        marks = self.inputs.scratch(Buffer(f"{self._label}_marks", 1, self.own, zeroed=True), "uint64_t")
        out.emit(Invoke(None, "table_sort", (self._list, marks), (self.count, self._size)))
        with out.counting_to("e", self.count) as each:
            key, position = out.let("key", self._list[each]), plus(start, each)
            with out.counting_to("b", self.block) as part:
                out.emit(Write(self._blocks("target")[position, part], values[key, part]))
                out.emit(Write(values[key, part], self.identity))
            for index in reversed(self.own[1:]):
                out.emit(
                    Write(self._crd(index)[position], Apply("%", (key, self.inputs.extent(index)), INDEX))
                )
                key = out.let("key", Apply("/", (key, self.inputs.extent(index)), INDEX))
            out.emit(Write(self._crd(self.own[0])[position], key))
        out.emit(self._call("clear"))


class HashTable(Workspace):
    """A hash table that grows with the entries."""

    kind = "hashed"

    def __init__(self, out: Builder, access: Access, own: tuple[str, ...], algebra: str) -> None:
        super().__init__(out, access, own, algebra)
        self.values = f"{self.state.name}.values"
        out.opening += [self.declaration, self._call("open", self.block, self.identity)]
        out.cleanup.append(self._call("close"))

    def touch(self, entry: Entry) -> Expr:
        position = self.out.fresh("key")
        self.out.emit(self._call("touch", self._key(entry), self.width, result=position))
        self.out.emit(If(flag("<", position, ZERO), (Write(FAILED, Number(1, FLAG)), Jump("fail"))))
        return position

    def find(self, entry: Entry) -> tuple[Expr, Expr]:
        position = self.out.let("key", self._ask("find", INDEX, self._key(entry), self.width))
        return position, self.out.let("found", flag(">=", position, ZERO))

    def entry(self, number: Expr) -> tuple[Expr, Expr]:
        return self._field(number, 3), number

    def clear(self) -> None:
        self.out.emit(self._call("clear", self.width))

    def flush(self, start: Expr) -> None:
        out = self.out
        out.emit(self._call("sort", self.width))
        with out.counting_to("e", self.count) as each:
            for number, index in enumerate(self.own, 3):
                out.emit(Write(self._crd(index)[plus(start, each)], self._field(each, number)))
            with out.counting_to("b", self.block) as part:
                value = self._blocks(self.values)[self._field(each, 0), part]
                out.emit(Write(self._blocks("target")[plus(start, each), part], value))
        self.clear()

    def _field(self, record: Expr, number: int) -> Expr:
        return self._ask("field", INDEX, record, self.width, Number(number))


class Appended(Workspace):
    """No workspace at all: the loops reach the target's entries in order, so they go straight there."""

    kind, values = "appended", "target"

    def __init__(self, out: Builder, access: Access, own: tuple[str, ...], algebra: str, start: Expr) -> None:
        super().__init__(out, access, own, algebra)
        self._last = Pointer(out.fresh("previous").name, "int64_t", (self.width,))
        out.emit(Allocate(self._last), *(Write(self._last[Number(n)], Number(-1)) for n in range(len(own))))
        out.emit(
            self.declaration, self._call("open", self._blocks("target"), start, self.block, self.identity)
        )

    def touch(self, entry: Entry) -> Expr:
        out, position = self.out, self.out.fresh("key")
        out.emit(Invoke(position, "appended_touch", (self.state, self._last), (self._key(entry), self.width)))
        if not out.counting:
            out.emit(
                *(Write(self._crd(i)[position], at) for i, at in zip(self.own, self._own(entry), strict=True))
            )
        return position

    def flush(self, start: Expr) -> None:
        pass

    def clear(self) -> None:
        pass


def workspace_for(out: Builder, access: Access, own: tuple[str, ...], algebra: str) -> Workspace:
    return (HashTable if access.name in out.spec.hashed else DenseTable)(out, access, own, algebra)
