"""Random programs, each with its value by brute force on dense copies.

A value is an array with one axis for every index, of extent 1 for those that it lacks. The same code runs on
NumPy arrays and on PyTorch tensors, whose autograd then judges the gradients.
"""

import math
import random
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

import sparseauto as sa

INDICES = "ijlhk"
PATTERNS = ["ij", "ij", "ij", "ji", "jl", "ijl", "j"]
DENSE = ["i", "j", "l", "h", "k", "ih", "jh", "ik", "jk", "lk", "hk", "ihk", "jhk", "kj", ""]


class Value(NamedTuple):
    text: str
    indices: frozenset
    array: object


class Generator:
    """`xp` is numpy or torch.

    With `whole`, operands are small whole numbers: sums are exact and ties common.
    """

    def __init__(self, seed, xp=np, whole=True, dtype="float64", special=()):
        self.random = random.Random(seed)
        self.rng = np.random.default_rng(self.random.getrandbits(32))
        self.xp, self.whole, self.dtype, self.special = xp, whole, np.dtype(dtype), special
        self.extents = {index: self.random.choice([1, 3, 7, 12]) for index in "ijl"}
        self.extents |= {index: self.random.choice([1, 2, 4, 9]) for index in "hk"}
        self.operands, self.leaves, self.masks = {}, {}, {}
        self.lines, self.named = [], []

    def spread(self, array, indices):
        order = sorted(range(len(indices)), key=lambda mode: INDICES.index(indices[mode]))
        array = (
            array.permute(order)
            if self.xp is not np and indices
            else array.transpose(order)
            if indices
            else array
        )
        return array.reshape([self.extents[index] if index in indices else 1 for index in INDICES])

    def gathered(self, value, indices):
        shape = [self.extents[index] if index in indices else 1 for index in INDICES]
        array = self.xp.broadcast_to(value.array, shape).reshape(
            [self.extents[i] for i in INDICES if i in indices]
        )
        order = [sorted(indices, key=INDICES.index).index(index) for index in indices]
        return array if not indices else array.transpose(order) if self.xp is np else array.permute(order)

    def operand(self, indices, sparse=False):
        name = ("S" if sparse else "D") + indices + self.random.choice("01")
        if name not in self.operands:
            shape = [self.extents[index] for index in indices]
            values = self.rng.integers(-2, 4, shape) if self.whole else self.rng.uniform(-1.5, 1.5, shape)
            values = np.array(values).astype(self.dtype)
            for number in self.special if not sparse else ():
                values[self.rng.random(shape) < 0.04] = number
            self.operands[name] = values
            if sparse:
                mask = self.rng.random(shape) < self.random.choice([0.1, 0.3, 0.7])
                self.operands[name], values = self.stored(values, mask), values * mask
                self.masks[name] = self.spread(self.xp.asarray(mask), indices)
            self.leaves[name] = values if self.xp is np else self.xp.tensor(values, requires_grad=True)
        return Value(
            f"{name}({','.join(indices)})", frozenset(indices), self.spread(self.leaves[name], indices)
        )

    def stored(self, values, mask):
        """A sparse array with the entries of `mask`, stored zeros too, in one of many formats."""
        coords, data = np.nonzero(mask), values[mask]
        kind = self.random.choice(["csr", "csr", "csc", "coo", "tensor", "csf"])
        if kind == "coo" and self.dtype.kind != "b":  # with duplicates, out of order
            coords, data = (
                [np.concatenate([c[::-1], c]) for c in coords],
                np.concatenate([0 * data + 1, data - 1]),
            )
        array = sp.coo_array((data, tuple(coords)), shape=mask.shape)
        if kind in ("tensor", "csf"):
            return sa.tensor(array, None if kind == "tensor" else kind)
        return array.asformat(kind) if mask.ndim == 2 else array

    def leaf(self):
        if self.named and self.random.random() < 0.35:
            return self.random.choice(self.named)
        if self.random.random() < (0.02 if self.special else 0.25):
            return self.dense() if self.special else self.operand(self.random.choice(PATTERNS), sparse=True)
        return self.dense()

    def dense(self):
        return self.operand(self.random.choice(DENSE))

    def value(self, depth):
        if depth == 0:
            return self.leaf()
        kinds = [self.product] * 3 + [self.addition, self.function, self.comparison] + [self.reduction] * 4
        return self.random.choice(kinds)(depth - 1)

    def combined(self, template, compute, *parts):
        indices = frozenset().union(*(part.indices for part in parts))
        return Value(template.format(*(p.text for p in parts)), indices, compute(*(p.array for p in parts)))

    def product(self, depth):
        parts = [self.value(self.random.randint(0, depth)) for _ in range(self.random.randint(2, 3))]
        if self.special:  # Moving a factor out of a sum changes where infinities meet.
            return self.combined("({} + {})", lambda x, y: x + y, *parts[:2])
        return self.combined("(" + " * ".join(["{}"] * len(parts)) + ")", lambda *x: math.prod(x), *parts)

    def addition(self, depth):
        sign = self.random.choice([1, -1])
        template = "({} + {})" if sign > 0 else "({} - {})"
        return self.combined(template, lambda x, y: x + sign * y, self.value(depth), self.value(depth))

    def function(self, depth):
        xp, x = self.xp, self.value(depth)
        zero = 0 * xp.ones_like(x.array.sum())
        choices = [
            ("abs({})", xp.abs),
            ("({}) ** 2", lambda a: a * a),
            ("maximum({}, 0)", lambda a: xp.maximum(a, zero)),
        ]
        if not self.whole:
            choices += [
                ("tanh({})", xp.tanh),
                ("sin({})", xp.sin),
                ("exp(-square({}))", lambda a: xp.exp(-a * a)),
                ("log1p(square({}))", lambda a: xp.log1p(a * a)),
                ("(1 / sqrt(1 + square({})))", lambda a: 1 / xp.sqrt(1 + a * a)),
                ("leaky_relu({}, 0.2)", lambda a: xp.where(a > 0, a, 0.2 * a)),
            ]
            if self.random.random() < 0.2:
                return self.combined(
                    "({} / (2 + cos({})))", lambda a, b: a / (2 + xp.cos(b)), x, self.value(depth)
                )
        return self.combined(*self.random.choice(choices), x)

    def comparison(self, depth):
        xp, x, y = self.xp, self.value(depth), self.leaf()
        pair = sorted(x.indices)[:2]
        if len(pair) == 2 and self.random.random() < 0.4 and not self.special:
            first, second = (self.spread(xp.arange(self.extents[index]), index) for index in pair)
            return self.combined(f"({{}} * ({pair[0]} <= {pair[1]}))", lambda a: a * (first <= second), x)
        if self.random.random() < 0.5:
            return self.combined("minimum({}, {})", xp.minimum, x, y)
        return self.combined(
            "where({} > 0, {}, {})", lambda c, a, b: xp.where(c > 0, a, b), self.leaf(), x, y
        )

    def reduction(self, depth):
        body = self.value(depth)
        operators = ["sum", "sum", "max", "min"]
        operators += (
            ["any", "all", "argmax", "argmin"] if self.whole else ["mean", "logsumexp", "softmax", "softmax"]
        )
        operator, mask, within = self.random.choice(operators), self.xp.ones([1] * len(INDICES)) > 0, ""
        candidates, everything = body.indices, body.indices
        if self.random.random() < 0.65 or not candidates:
            count = 1 + (self.random.random() < 0.15)
            pattern = [self.operand(self.random.choice(PATTERNS), sparse=True) for _ in range(count)]
            mask = math.prod(self.masks[each.text.partition("(")[0]] * 1 for each in pattern) > 0
            within, candidates = " in " + " * ".join(each.text for each in pattern), pattern[0].indices
            everything = everything.union(*(each.indices for each in pattern))
        count = 1 if operator.startswith("arg") else self.random.choice([1, 1, 1, 2])
        bound = self.random.sample(sorted(candidates), min(count, len(candidates)))
        empty = {"all": 1, "argmax": -1, "argmin": -1}.get(operator, 0)
        option = ""
        if operator == "logsumexp" or (operator != "softmax" and self.random.random() < 0.2):
            empty = self.random.choice([2, -3])
            option = f", empty={empty}"
        if operator == "sum" and not (within or option):
            option = ", empty=0"  # A plain sum may not reuse an index of the left side.
        shape = [self.extents[index] if index in everything else 1 for index in INDICES]
        array, mask = self.xp.broadcast_to(body.array, shape), self.xp.broadcast_to(mask, shape)
        found = reduced(self.xp, operator, array, mask, tuple(map(INDICES.index, bound)), empty)
        text = f"{operator}({', '.join(bound)}{within}, {body.text}{option})"
        # Truth values and coordinates go on as numbers of the program's dtype.
        return Value(text, everything if operator == "softmax" else everything.difference(bound), found)

    def statement(self, depth):
        value, name = self.value(depth), f"t{len(self.lines)}"
        indices = self.random.sample(
            sorted(value.indices), self.random.randint(0, min(3, len(value.indices)))
        )
        summed = [index for index in sorted(value.indices) if index not in indices]
        text, array = value.text, value.array
        if summed:
            text, array = (
                f"sum({', '.join(summed)}, {text})",
                array.sum(tuple(map(INDICES.index, summed)), keepdims=True),
            )
        self.lines.append(f"{name}({','.join(indices)}) = {text}")
        self.named.append(Value(f"{name}({','.join(indices)})", frozenset(indices), array))
        return name, indices

    def program(self, depth=2):
        """The text, its operands, and the values of its results."""
        with np.errstate(all="ignore"):
            made = [self.statement(self.random.randint(1, depth)) for _ in range(self.random.randint(1, 3))]
        returned = sorted({len(made) - 1, self.random.randrange(len(made))})
        text = "\n".join([*self.lines, "return " + ", ".join(made[number][0] for number in returned)])
        operands = {name: x for name, x in self.operands.items() if f"{name}(" in text}
        return text, operands, [self.gathered(self.named[number], made[number][1]) for number in returned]


def reduced(xp, operator, array, mask, axes, empty):
    """The reduction of `array` over `axes`, at the positions of `mask`."""
    count, one = (mask * 1).sum(axes, keepdims=True), xp.ones_like(array)
    sign = -1 if operator.endswith("min") else 1
    signed = xp.where(mask, sign * array, -xp.inf * one) if operator not in ("sum", "mean") else None
    if operator in ("sum", "mean"):
        found = xp.where(mask, array, 0 * one).sum(axes, keepdims=True)
        found = found / xp.clip(count, 1, None) if operator == "mean" else found
    elif operator in ("max", "min"):
        found = sign * xp.amax(signed, axes, keepdims=True)
    elif operator in ("any", "all"):
        holding = (mask & (array != 0)).sum(axes, keepdims=True)
        found = 1.0 * (holding > 0 if operator == "any" else holding == count)
    elif operator.startswith("arg"):
        wins = mask & ((signed == signed.max(axes, keepdims=True)) | (array != array))
        found = 1.0 * wins.argmax(axes[0], keepdims=True)
    else:
        largest = xp.amax(signed, axes, keepdims=True)
        largest = xp.where(count > 0, largest, xp.zeros_like(largest))
        weights = xp.exp(signed - largest)
        total = weights.sum(axes, keepdims=True) + (count == 0)
        if operator == "softmax":
            return weights / total
        found = xp.log(total) + largest
    return xp.where(count > 0, found, empty * xp.ones_like(found))
