"""Where the entries of a sparse tensor gather while its pattern is still unknown."""

from __future__ import annotations

from abc import ABC, abstractmethod

from sparseauto.ir.iteration import keys, tail
from sparseauto.lowering.code import horner
from sparseauto.lowering.function import Function
from sparseauto.lowering.kernel import Buffer
from sparseauto.notation.nodes import Access

Entry = tuple[str, ...]


class Workspace(ABC):
    """Entries are told apart by `own`, the last keys of `access`; each holds a dense block of values."""

    values: str
    count: str

    def __init__(self, out: Function, access: Access, own: tuple[str, ...], algebra: str) -> None:
        self.out, self.access, self.own = out, access, own
        self.identity = out.numbers.identity(algebra)
        self.name = out.fresh(f"{out.label(access)}_space")
        self.block = " * ".join(map(out.extent, tail(access))) or "1"

    @abstractmethod
    def touch(self, entry: Entry) -> str:
        """The position of `entry`, which is made, with zero values, if it is new."""

    @abstractmethod
    def flush(self, start: str) -> None:
        """Writes the entries, in order, to the target from position `start` on, and forgets them."""

    @abstractmethod
    def clear(self) -> None: ...

    def find(self, entry: Entry) -> tuple[str, str]:
        """The position of `entry`, and the condition that it exists."""
        raise NotImplementedError

    def entry(self, number: str) -> tuple[str, str]:
        """The coordinate and position of the entry that came `number`th, in a workspace with one key."""
        raise NotImplementedError

    def _own(self, entry: Entry) -> Entry:
        return entry[len(entry) - len(self.own) :]

    def _crd(self, index: str) -> str:
        return self.out.index_array(self.access, "crd", keys(self.access).index(index))


class Table(Workspace):
    """An array with a place for every possible entry."""

    def __init__(self, out: Function, access: Access, own: tuple[str, ...], algebra: str) -> None:
        super().__init__(out, access, own, algebra)
        out.unit.headers.add("table.h")
        label, size = out.label(access), out.numbers.dtype.itemsize
        self.count, self._size = f"{self.name}.count", " * ".join(map(out.extent, own))
        self.values = out.scratch(Buffer(f"{label}_values", size, own + tail(access), zeroed=True), "real")
        stamps = out.scratch(Buffer(f"{label}_stamps", 4, own, zeroed=True), "uint32_t")
        listed = out.scratch(Buffer(f"{label}_list", 4, own), "int32_t")
        if self.identity != "0":
            # Scratch memory starts at zero, and so does the epoch that is kept after the stamps.
            every = f"for (int64_t e = 0; e < {self._size} * {self.block}; e++)"
            out.opening.line(f"if (!{stamps}[{self._size}]) {every} {self.values}[e] = {self.identity};")
        out.opening.line(f"table {self.name} = table_open({stamps}, {listed}, {self._size});")
        out.closing.append(f"table_close(&{self.name});")

    def _key(self, entry: Entry) -> str:
        return horner("0", list(zip(map(self.out.extent, self.own), self._own(entry), strict=True)))

    def touch(self, entry: Entry) -> str:
        key = self.out.integer("key", self._key(entry))
        # The count of a result's entries needs no list of them.
        listed = not self.out.counting or self.own == keys(self.access)
        self.out.code.line(f"table_touch(&{self.name}, {key}, {int(listed)});")
        return key

    def find(self, entry: Entry) -> tuple[str, str]:
        key = self.out.integer("key", self._key(entry))
        return key, f"table_has(&{self.name}, {key})"

    def entry(self, number: str) -> tuple[str, str]:
        return (f"(int64_t){self.name}.list[{number}]",) * 2

    def clear(self) -> None:
        if not self.out.counting:
            with self.out.code.block(f"for (int64_t e = 0; e < {self.count}; e++)"):
                place = f"{self.values}[{self.entry('e')[1]} * {self.block} + b]"
                self.out.code.line(f"for (int64_t b = 0; b < {self.block}; b++) {place} = {self.identity};")
        self.out.code.line(f"table_clear(&{self.name});")

    def flush(self, start: str) -> None:
        out = self.out
        marks = out.scratch(Buffer(f"{out.label(self.access)}_marks", 1, self.own, zeroed=True), "uint64_t")
        out.code.line(f"table_sort({self.name}.list, {self.count}, {marks}, {self._size});")
        with out.code.block(f"for (int64_t e = 0; e < {self.count}; e++)"):
            out.code.line(f"int64_t key = {self.name}.list[e];")
            with out.code.block(f"for (int64_t b = 0; b < {self.block}; b++)"):
                out.code.line(
                    f"target[({start} + e) * {self.block} + b] = {self.values}[key * {self.block} + b];"
                )
                out.code.line(f"{self.values}[key * {self.block} + b] = {self.identity};")
            for index in reversed(self.own[1:]):
                out.code.line(f"{self._crd(index)}[{start} + e] = key % {out.extent(index)};")
                out.code.line(f"key /= {out.extent(index)};")
            out.code.line(f"{self._crd(self.own[0])}[{start} + e] = key;")
        out.code.line(f"table_clear(&{self.name});")


class Hashed(Workspace):
    """A hash table that grows with the entries."""

    def __init__(self, out: Function, access: Access, own: tuple[str, ...], algebra: str) -> None:
        super().__init__(out, access, own, algebra)
        out.unit.headers.add("hashed.h")
        self.values, self.count = f"{self.name}.values", f"{self.name}.count"
        block = "0" if out.counting else self.block
        out.opening.line(f"hashed {self.name} = {{.block = {block}, .identity = {self.identity}}};")
        out.closing.append(f"hashed_close(&{self.name});")

    def _call(self, function: str, entry: Entry) -> str:
        key = f"(const int64_t[]){{{', '.join(self._own(entry))}}}"
        return self.out.integer("key", f"{function}(&{self.name}, {key}, {len(self.own)})")

    def touch(self, entry: Entry) -> str:
        position = self._call("hashed_touch", entry)
        self.out.code.line(f"if ({position} < 0) {{ failed = 1; goto done; }}")
        return position

    def find(self, entry: Entry) -> tuple[str, str]:
        position = self._call("hashed_find", entry)
        return position, f"({position} >= 0)"

    def entry(self, number: str) -> tuple[str, str]:
        return f"hashed_record(&{self.name}, {number}, 1)->key[0]", number

    def clear(self) -> None:
        self.out.code.line(f"hashed_clear(&{self.name}, {len(self.own)});")

    def flush(self, start: str) -> None:
        out, width = self.out, len(self.own)
        out.code.line(f"hashed_sort(&{self.name}, {width});")
        with out.code.block(f"for (int64_t e = 0; e < {self.count}; e++)"):
            out.code.line(f"const record *found = hashed_record(&{self.name}, e, {width});")
            for number, index in enumerate(self.own):
                out.code.line(f"{self._crd(index)}[{start} + e] = found->key[{number}];")
            value = f"{self.values}[found->position * {self.block} + b]"
            out.code.line(
                f"for (int64_t b = 0; b < {self.block}; b++) "
                f"target[({start} + e) * {self.block} + b] = {value};"
            )
        self.clear()


class Appended(Workspace):
    """No workspace at all: the loops reach the target's entries in order, so they go straight there."""

    def __init__(self, out: Function, access: Access, own: tuple[str, ...], algebra: str, start: str) -> None:
        super().__init__(out, access, own, algebra)
        self.values, self.count, self._start = "target", f"{self.name}.count", start
        out.code.line(f"struct {{ int64_t count, key[{len(own)}]; }} {self.name} = {{0, {{-1}}}};")

    def touch(self, entry: Entry) -> str:
        out, pairs = self.out, list(enumerate(self._own(entry)))
        position = f"({self._start} + {self.count} - 1)"
        with out.code.block(f"if ({' || '.join(f'{self.name}.key[{n}] != {at}' for n, at in pairs)})"):
            out.code.line(f"{self.count}++;")
            for number, coordinate in pairs:
                out.code.line(f"{self.name}.key[{number}] = {coordinate};")
                if not out.counting:
                    out.code.line(f"{self._crd(self.own[number])}[{position}] = {coordinate};")
            if not out.counting:
                with out.code.block(f"for (int64_t b = 0; b < {self.block}; b++)"):
                    out.code.line(f"target[{position} * {self.block} + b] = {self.identity};")
        return out.integer("key", position)

    def flush(self, start: str) -> None:
        pass

    def clear(self) -> None:
        pass


def workspace_for(out: Function, access: Access, own: tuple[str, ...], algebra: str) -> Workspace:
    return (Hashed if access.name in out.spec.hashed else Table)(out, access, own, algebra)
