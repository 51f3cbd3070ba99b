"""Formulas drawn from a seed, forward and backward, beside gather, compute and `index_add` in plain PyTorch.

    python benchmarks/random_formulas.py --seed 7 --count 40 [--reductions] [--show 3]

Each is an aggregation over the entries of a random graph or third-order tensor. Values and gradients are
checked. With an empty SPARSEAUTO_CACHE_DIR, the column "first" is a first forward and backward call.
"""

import argparse
import math
import random
import statistics
import time
from typing import NamedTuple

import numpy as np
import torch

import sparseauto as sa
import sparseauto.torch

ENTRIES = 100_000
SHAPES = {2: (20_000, 20_000), 3: (20_000, 10_000, 2000)}
FUNCTIONS = {
    "tanh({})": torch.tanh,
    "sigmoid({})": torch.sigmoid,
    "relu({})": torch.relu,
    "exp(0.1 * {})": lambda x: torch.exp(0.1 * x),
    "square({})": torch.square,
    "sqrt(1 + square({}))": lambda x: torch.sqrt(1 + x * x),
    "log(2 + abs({}))": lambda x: torch.log(2 + x.abs()),
}


class Term(NamedTuple):
    """`compute` gives a tensor with an axis for the entries and one for each of the short indices `axes`."""

    text: str
    axes: str
    compute: object


def spread(x, axes, wanted):
    return x[(slice(None), *(slice(None) if axis in axes else None for axis in wanted))]


def combined(template, function, *terms):
    axes = "".join(axis for axis in "hkf" if any(axis in term.axes for term in terms))
    compute = lambda: function(*(spread(term.compute(), term.axes, axes) for term in terms))  # noqa: E731
    return Term(template.format(*(term.text for term in terms)), axes, compute)


class Case:
    """One random formula, with its operands and its plain PyTorch twin."""

    def __init__(self, seed, reductions=False):
        self.random = draw = random.Random(seed)
        rng = np.random.default_rng(draw.getrandbits(32))
        torch.manual_seed(draw.getrandbits(32))
        shape = SHAPES[draw.choice([2, 2, 3])]
        self.modes = "ijl"[: len(shape)]
        self.extents = dict(zip(self.modes, shape, strict=True))
        self.extents |= {
            "h": draw.choice([2, 4, 8]),
            "k": draw.choice([8, 16, 24]),
            "f": draw.choice([8, 16, 32]),
        }
        coords = np.unique([rng.integers(extent, size=ENTRIES) for extent in shape], axis=1)
        values = rng.random(coords.shape[1], dtype=np.float32) + 0.5
        self.coords = dict(zip(self.modes, torch.from_numpy(coords), strict=True))
        self.operands = {"A": sa.tensor((values, tuple(coords)), shape=shape)}
        self.heads, self.mode = draw.choice(["", "h"]), draw.choice(self.modes)
        self.entry = f"A({','.join(self.modes)})"
        self.others = ", ".join(mode for mode in self.modes if mode != self.mode)
        weight = Term(self.entry, "", lambda: torch.from_numpy(values))
        self.formula, self.plain = self.aggregation(
            weight, draw.choice(["sum", "softmax", "max", "mean"]) if reductions else "sum"
        )

    def operand(self, mode, axes):
        """A new learnable operand, with a row for each coordinate of `mode` if that is given."""
        name = f"X{len(self.operands)}"
        x = torch.randn([self.extents[index] for index in mode + axes]).mul_(0.5).requires_grad_()
        self.operands[name] = x
        compute = (lambda: x.index_select(0, self.coords[mode])) if mode else (lambda: x[None])
        return Term(f"{name}({','.join(mode + axes)})", axes, compute)

    def function(self, term):
        return combined(*self.random.choice(list(FUNCTIONS.items())), term)

    def score(self, depth=1):
        """A number for each entry and head."""
        draw, axes = self.random, self.heads + "k"
        one, other = draw.sample(self.modes, 2)
        match draw.choice(
            ["dot", "dot", "distance", "additive", "nodes", "own", *["quotient", "nested"] * depth]
        ):
            case "dot":
                rows = [self.operand(mode, axes) for mode in self.modes]
                inner = combined(
                    " * ".join(["{}"] * len(rows)), lambda *x: math.prod(x[1:], start=x[0]), *rows
                )
            case "distance":
                inner = combined(
                    "square({} - {})",
                    lambda x, y: (x - y) ** 2,
                    self.operand(one, axes),
                    self.operand(other, axes),
                )
            case "additive":
                both = combined("({} + {})", torch.add, self.operand(one, axes), self.operand(other, axes))
                inner = combined("{} * {}", torch.mul, self.operand("", axes), self.function(both))
            case "own":
                inner = combined("{} * {}", torch.mul, self.operand(one, axes), self.operand("", axes))
            case "nodes":
                return combined(
                    "({} + {})", torch.add, self.operand(one, self.heads), self.operand(other, self.heads)
                )
            case "quotient":
                return combined(
                    "({} / (1 + square({})))", lambda x, y: x / (1 + y * y), self.score(0), self.score(0)
                )
            case _:
                return combined("({} - {})", torch.sub, self.function(self.score(0)), self.score(0))
        return Term(f"sum(k, {inner.text})", self.heads, lambda: inner.compute().sum(-1))

    def message(self):
        draw, axes = self.random, self.heads + "f"
        source = self.operand(draw.choice([mode for mode in self.modes if mode != self.mode]), axes)
        match draw.choice(["row", "row", "difference", "gated", "product"]):
            case "difference":
                return combined("({} - {})", torch.sub, source, self.operand(self.mode, axes))
            case "gated":
                return self.function(combined("({} + {})", torch.add, source, self.operand(self.mode, axes)))
            case "product":
                return combined("{} * {}", torch.mul, source, self.operand(draw.choice(self.modes), axes))
        return source

    def aggregation(self, weight, kind):
        rows, count = self.coords[self.mode], self.extents[self.mode]
        within = f"{self.others} in {self.entry}"

        def added(x):
            return x.new_zeros(count, *x.shape[1:]).index_add(0, rows, x)

        def largest(x):
            places = rows.view(-1, *[1] * (x.ndim - 1)).expand_as(x)
            return x.new_zeros(count, *x.shape[1:]).scatter_reduce(0, places, x, "amax", include_self=False)

        def softmax(x):
            x = (x - largest(x.detach())[rows]).exp()
            return x / added(x).index_select(0, rows)

        if kind == "softmax":
            factors = [combined(f"softmax({within}, {{}})", softmax, self.score())]
        else:
            factors = [weight, *(self.function(self.score()) for _ in range(self.random.choice([1, 1, 2])))]
        factors += [self.message()] if self.random.random() < 0.85 else []
        body = combined(" * ".join(["{}"] * len(factors)), lambda *x: math.prod(x[1:], start=x[0]), *factors)
        left = f"Y({','.join(self.mode + body.axes)})"
        if kind == "max":
            return f"{left} = max({within}, {body.text})", lambda: largest(body.compute())
        if kind == "mean":
            degrees = spread(added(torch.ones(len(rows))).clamp(min=1), "", body.axes)
            return f"{left} = mean({within}, {body.text})", lambda: added(body.compute()) / degrees
        return f"{left} = sum({self.others}, {body.text})", lambda: added(body.compute())

    def ours(self):
        return sparseauto.torch.evaluate(self.formula, **self.operands)

    def step(self, forward):
        """The result, and the gradients of all dense operands."""
        result = forward()
        if not hasattr(self, "seed"):
            self.seed = torch.randn(result.shape)
        return result.detach(), *torch.autograd.grad(result, list(self.operands.values())[1:], self.seed)


def seconds(run, repeats):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        run()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def measure(case):
    """The seconds of a first call, of a later one, and of plain PyTorch."""
    expected, found = case.step(case.plain), []
    first = seconds(lambda: found.extend(case.step(case.ours)), 1)
    scale = max(x.norm() for x in expected)
    for ours, theirs in zip(found, expected, strict=True):
        assert (ours - theirs).norm() <= 3e-3 * theirs.norm() + 1e-5 * scale, case.formula
    return first, seconds(lambda: case.step(case.ours), 5), seconds(lambda: case.step(case.plain), 3)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--count", type=int, default=40)
    parser.add_argument("--reductions", action="store_true", help="also draw softmax, max and mean")
    parser.add_argument("--show", type=int, metavar="N", help="print the forward plan of formula N")
    arguments = parser.parse_args()
    if arguments.show is not None:
        case = Case(f"{arguments.seed} {arguments.show}", arguments.reductions)
        arrays = {name: x.detach().numpy() if torch.is_tensor(x) else x for name, x in case.operands.items()}
        return print(sa.plan(case.formula, **arrays).explain())
    print(f"{'':>2} {'first, s':>8} {'ours, ms':>9} {'PyTorch':>9} {'ratio':>7}")
    firsts, ratios = [], []
    for number in range(arguments.count):
        case = Case(f"{arguments.seed} {number}", arguments.reductions)
        first, ours, plain = measure(case)
        firsts.append(first)
        ratios.append(plain / ours)
        print(
            f"{number:>2} {first:8.2f} {1e3 * ours:9.2f} {1e3 * plain:9.2f} {ratios[-1]:6.2f}x ",
            case.formula,
            flush=True,
        )
    print(f"geometric mean {statistics.geometric_mean(ratios):.2f}x, worst {min(ratios):.2f}x")
    return print(f"first call: median {statistics.median(firsts):.2f} s, worst {max(firsts):.2f} s")


if __name__ == "__main__":
    main()
