"""One C function being written: its text, its arguments and what it needs defined before it."""

from __future__ import annotations

from dataclasses import dataclass, field

from sparseauto.ir.tracking import WHOLE
from sparseauto.lowering.code import Code, Names
from sparseauto.lowering.kernel import Array, Buffer, Extent, Slot, Specialisation, Stride
from sparseauto.lowering.numbers import Numbers, Value
from sparseauto.notation.nodes import Access
from sparseauto.notation.operators import ALGEBRAS


@dataclass
class Unit:
    """What the functions of one C file share."""

    spec: Specialisation
    numbers: Numbers
    names: Names = field(default_factory=Names)
    calls: set[tuple[str, int]] = field(default_factory=set)  # element-wise functions, with their lanes
    headers: set[str] = field(default_factory=set)
    searches: bool = False

    def combine(self, algebra: str, a: str, b: str, lanes: int) -> str:
        """Return the C that combines two values of `lanes` lanes in `algebra`."""
        function = ALGEBRAS[algebra].combine
        if function == "add":
            return self.numbers.add(a, b)
        self.calls.add((function, lanes))
        return f"{function}_{lanes}({a}, {b})"


class Function:
    def __init__(self, unit: Unit, slots: list[Slot], counting: bool = False) -> None:
        self.unit, self.spec, self.numbers = unit, unit.spec, unit.numbers
        self.counting = counting  # only the pattern is wanted, not the values
        self.widths = {WHOLE: 1, **dict(unit.spec.widths)}
        self.code = Code(1)
        self.opening = self.code.reserve()
        self.closing: list[str] = []
        self._slots = slots
        self._declared: dict[Slot, str] = {}

    def label(self, of: Access | str) -> str:
        return self.unit.names.label(of, of if isinstance(of, str) else of.name)

    def fresh(self, stem: str) -> str:
        return self.unit.names.fresh(stem)

    def define(self, text: str, lanes: int) -> Value:
        name = self.fresh("x")
        self.code.line(f"const v{lanes} {name} = {text};")
        return Value(name, lanes)

    def integer(self, stem: str, text: str) -> str:
        name = self.fresh(stem)
        self.code.line(f"const int64_t {name} = {text};")
        return name

    def argument(self, slot: Slot, name: str, c_type: str = "const int64_t", base: str = "") -> str:
        if slot not in self._declared:
            if slot not in self._slots:
                self._slots.append(slot)
            cast = f"({c_type})" if c_type.endswith("*") else ""
            self.opening.line(f"{c_type} {name} = {cast}({base}arg[{self._slots.index(slot)}]);")
            self._declared[slot] = name
        return self._declared[slot]

    def extent(self, index: str) -> str:
        if index in self.widths:
            return str(self.widths[index])
        return self.argument(Extent(index), f"{self.label(index)}_extent")

    def stride(self, access: Access, mode: int) -> str:
        return self.argument(Stride(access, mode), f"{self.label(access)}_stride{mode}")

    def values(self, access: Access) -> str:
        return self.argument(Array(access, "values"), f"{self.label(access)}_values", "const real *")

    def index_type(self, access: Access) -> str:
        return "int64_t" if access.name in self.spec.wide else "int32_t"

    def index_array(self, access: Access, part: str, level: int, c_type: str | None = None) -> str:
        name = f"{self.label(access)}_{part}{level}"
        return self.argument(Array(access, part, level), name, f"{c_type or self.index_type(access)} *")

    def scratch(self, buffer: Buffer, c_type: str) -> str:
        return self.argument(buffer, buffer.label, f"{c_type} *", base="scratch + ")
