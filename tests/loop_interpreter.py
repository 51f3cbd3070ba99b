"""Runs the loop IR on NumPy arrays, before or after any pass, so that passes are tested without C."""

import operator
from collections import Counter
from contextlib import suppress

import numpy as np

from sparseauto.loops import expressions as e
from sparseauto.loops import instructions as i
from sparseauto.notation.operators import ALGEBRAS, COMPARISONS, FUNCTIONS

OPERATORS = {name: row.compute for name, row in FUNCTIONS.items()} | {
    **{symbol: FUNCTIONS[name].compute for symbol, name in COMPARISONS.items()},
    **{"+": operator.add, "-": operator.sub, "*": operator.mul, "/": np.divide, "%": operator.mod},
    **{"&": operator.and_, "|": operator.or_, "&&": operator.and_, "!": operator.not_},
    **{"MIN": min, "MAX": max, "where": np.where, "lane": operator.getitem, "add": np.add},
    "__builtin_isnormal": lambda x: np.finfo(x).tiny <= abs(x) < np.inf,
    "pack": lambda *scalars: np.array(scalars),
    "shuffle": lambda a, b, *lanes: np.append(a, b)[list(lanes)],
}


class Break(Exception):
    pass


class Interpreter:
    """`values` holds numbers and flat arrays by name. `counts` says how often each operator was applied."""

    def __init__(self, dtype, values):
        self.real, self.values = np.dtype(dtype).type, dict(values)
        self.counts, self.prefetched = Counter(), []

    def run(self, block):
        for instruction in block:
            self.step(instruction)
        return self

    def step(self, instruction):
        values = self.values
        match instruction:
            case i.Let(variable, value):
                values[variable.name] = self.value(value)
            case i.Allocate(array):
                size = self.value(e.times(array.shape[0], array.strides[0]))
                values[array.name] = np.full(size, 77, self.real if array.element == "real" else int)
            case i.Write():
                self.write(instruction)
            case i.For(counter, start, stop, body, stride):
                values[counter.name], stop = self.value(start or counter), self.value(stop)
                while values[counter.name] < stop:
                    self.counts["iterations"] += 1
                    self.run(body)
                    values[counter.name] += stride
            case i.If(condition, body, otherwise):
                self.run(body if self.value(condition) else otherwise)
            case i.Reduce(variables, algebra, body):
                self.run(i.Let(each, e.Number(ALGEBRAS[algebra].identity, each.type)) for each in variables)
                self.run(body)
            case i.Repeat(body):
                with suppress(Break):
                    while True:
                        self.run(body)
            case i.Jump("break"):
                raise Break
            case i.Prefetch(element, size):
                self.prefetched.append((element.array.name, self.offset(element), size))
            case i.Invoke(None, "list_rows", (rows, _), arguments):
                pos, start, stop = map(self.value, arguments)
                values[rows.name][: stop - start] = np.searchsorted(pos, range(start, stop), "right") - 1
            case i.Invoke(None, "carry", (state, carried)):
                sums, totals, _ = values[state.name].reshape(3, -1)
                totals[:], values[carried.name] = sums + (totals if values[carried.name] else 0), True
            case i.Carry():
                self.counts["carries"] += 1
            case _:
                raise NotImplementedError(instruction)

    def write(self, write):
        place, value = write.place, self.value(write.value)
        if write.algebra:
            combine = OPERATORS[ALGEBRAS[write.algebra].combine]
            value = combine.reduce(value) if write.value.type.lanes > place.type.lanes else value
            value = combine(self.value(place), value)
        if isinstance(place, e.Variable):
            self.values[place.name] = self.spread(value, place.type)
        else:
            self.values[place.array.name][self.places(place)] = value

    def value(self, expr):
        match expr:
            case e.Variable(name=name) | e.Pointer(name=name):
                return self.values[name]
            case e.Number(value=value):
                return self.spread(value, expr.type)
            case e.Element(array=array):
                self.counts[array.name] += 1
                return self.values[array.name][self.places(expr)]
            case e.Apply(operator="select" | "load_if", operands=(condition, yes, *no)):
                chosen = yes if self.value(condition) else no[0] if no else e.Number(0, expr.type)
                return self.spread(self.value(chosen), expr.type)
            case e.Apply(operator="cast" | "broadcast", operands=(operand,)):
                return self.spread(self.value(operand), expr.type)
        self.counts[expr.operator if expr.type.scalar == "real" else "integer"] += 1
        return OPERATORS[expr.operator](*map(self.value, expr.operands))

    def spread(self, value, type):
        return np.full(type.lanes, value, self.real).squeeze()[()] if type.scalar == "real" else value

    def offset(self, element):
        pairs = zip(element.subscripts, element.array.strides, strict=True)
        return sum(self.value(subscript) * self.value(stride) for subscript, stride in pairs)

    def places(self, element):
        """Indexing by these fails outside the array, on either side."""
        offset = self.offset(element)
        assert offset >= 0
        return offset + np.arange(element.type.lanes) if element.type.lanes > 1 else offset
