"""No pick does asymptotically more work than a sound plan.

Formulas are planned for vast sizes, and never run.
"""

import math
import random
from dataclasses import dataclass

import numpy as np
import pytest
from oracle import seeds

from sparseauto import Format, Schedule
from sparseauto.gradients import differentiate
from sparseauto.ir.iteration import keys, lead_of
from sparseauto.ir.tree import Assign, Forall, Step, branches
from sparseauto.machine import Machine
from sparseauto.notation import parse
from sparseauto.notation.extents import Extents, origins, widths_of
from sparseauto.rewriting.kinds import sparse_results
from sparseauto.scheduler import choose
from sparseauto.scheduler.prediction import predict
from sparseauto.scheduler.problem import Problem

EXTENTS = Extents(i=2_000_000, j=3_000_000, l=1_000_000, m=500_000, h=8, k=128, f=128, g=128, r=128)
ENTRIES = 40_000_000
MACHINE = Machine(32, 16, 32 << 10, 1 << 20, 32 << 20)
VAST = 2**50


@dataclass
class Uniform:
    """The statistics of entries that fall at random."""

    shape: tuple
    nnz: float = ENTRIES
    locality: float = 0.0

    def distinct(self, modes):
        return min(self.nnz, math.prod(self.shape[mode] for mode in modes))

    def skew(self, mode):
        return 1.0

    def heaviest(self, mode):
        return 1 / self.shape[mode]


def edge_formula(seed):
    """A formula over the entries of A.

    A sound plan takes entries x heads x one width for each of its parts.
    """
    draw, count = random.Random(seed), iter(range(200))
    modes = "ijlm"[: draw.choice([2, 2, 3, 4])]
    heads, own, entry = draw.choice(["", "h"]), draw.choice(modes), f"A({','.join(modes)})"
    others = [mode for mode in modes if mode != own]

    def operand(*indices):
        return f"X{next(count)}({','.join(''.join(indices))})"

    def function(x):
        return draw.choice(
            ["tanh({})", "exp({})", "relu({})", "(1 / (1 + square({})))", "sqrt(abs({}))"]
        ).format(x)

    def score(depth):
        some = draw.sample(modes, draw.randint(2, len(modes)))
        rows = [operand(mode, heads, "k") for mode in some]
        layer = function(f"sum(r, {operand(some[1], 'r')} * {operand('rk')})")
        choices = [
            f"sum(k, {' * '.join(rows)})",
            f"sum(k, square({rows[0]} - {rows[1]}))",
            f"sum(k, {operand('k')} * {function(' + '.join(rows))})",
            f"sum(k, r, {rows[0]} * {operand('kr')} * {operand(some[1], heads, 'r')})",
            f"sum(k, {rows[0]} * {layer})",
            f"sum(k, {function(rows[0])})",
        ]
        if depth:
            choices += [f"({score(0)} - {function(score(0))})", f"({score(0)} / {score(0)})"]
        return draw.choice(choices)

    factors = [draw.choice([entry, f"softmax({', '.join(others)} in {entry}, {score(0)})"])]
    factors += [function(score(1)) for _ in range(draw.randint(1, 3))]
    factors += [operand(draw.choice(modes)) for _ in range(draw.randint(0, 4))]
    source, is_projected = operand(draw.choice(others), heads, "f"), draw.random() < 0.3
    factors += [
        draw.choice([source, f"({source} - {operand(own, heads, 'f')})"]),
        *[operand("fg")] * is_projected,
    ]
    return f"Y({','.join(own + heads)},{'g' if is_projected else 'f'}) = {' * '.join(factors)}", modes


def planned(text, shapes, layout, memory_limit=VAST):
    """The schedule and the problem for a program in which A is stored in `layout`."""
    program = parse(text)
    formats = {name: layout if name == "A" else Format("d" * len(shapes[name])) for name in program.operands}
    program = program.with_formats(formats)
    extents = {
        i: shapes[program.operands[position]][mode] for i, (position, mode) in origins(program).items()
    }
    widths, patterns = frozenset(widths_of(program, extents)), {"A": Uniform(shapes["A"])}
    problem = Problem(extents, widths, np.dtype("float32"), formats, patterns, MACHINE, 2, memory_limit, 1e10)
    return choose(program, problem, sparse_results(program))[0], problem


def most_iterations(stmt, extents, walked=(), free=()):
    """Of any assignment: the entries for the sparse levels that loops walk, times the extents of the rest."""
    if isinstance(stmt, Assign):
        positions = min(ENTRIES, math.prod(extents[index] for index in walked))
        return positions * math.prod(extents[index] for index in free if index not in walked)
    if isinstance(stmt, Forall):
        if lead := lead_of(stmt, free):
            walked = tuple({*walked, *keys(lead)[: keys(lead).index(stmt.index) + 1]})
        free = free if stmt.step is Step.TILE else (*free, stmt.index)
    return max(most_iterations(branch, extents, walked, free) for branch in branches(stmt))


def assert_sound(schedule, problem, heads):
    # A dense layer on the rows of a mode, with two widths, is part of a sound plan too.
    sound = heads * max(ENTRIES * 128, max(EXTENTS.values()) * 128 * 128)
    assert most_iterations(schedule.root, Extents(problem.extents)) <= sound, str(schedule)
    assert Schedule.from_json(schedule.to_json()) == schedule


@pytest.mark.thorough
@pytest.mark.parametrize("seed", seeds(12))
def test_formulas_and_their_gradients_cost_what_their_entries_do(seed):
    text, modes = edge_formula(seed)
    program, draw = parse(text), random.Random(seed)
    shapes = {access.name: tuple(EXTENTS[index[0]] for index in access.indices) for access in program.inputs}
    levels = draw.choice(["d" + "s" * (len(modes) - 1), "s" * len(modes), "c" * len(modes)])
    layout, heads = Format(levels, draw.sample(range(len(modes)), len(modes))), 8 if ",h" in text else 1
    assert_sound(*planned(text, shapes, layout), heads)

    given = tuple(shapes[name] for name in program.operands)
    derivative = differentiate(
        text, given, tuple(ENTRIES if n == "A" else None for n in shapes), (True,) * len(given)
    )
    schedule, problem = planned(derivative.forward, shapes, layout)
    assert_sound(schedule, problem, heads)
    outputs = [tuple(Extents(problem.extents)[i] for i in a.indices) for a in schedule.expression.results]
    backward = derivative.backward([number == 0 for number in range(len(outputs))])
    for name, (kind, number, mode) in zip(parse(backward.text).operands, backward.inputs, strict=True):
        shapes[name] = (
            outputs[number]
            if kind in ("seed", "output")
            else given[number][mode:][: 1 if kind == "ones" else None]
        )
    assert_sound(*planned(backward.text, shapes, layout), heads)


@pytest.mark.parametrize("memory_limit", [0, 1 << 20, 1 << 28])
@pytest.mark.parametrize(
    "text",
    [
        "Y(i,h,f) = A(i,j) * tanh(sum(k, Q(i,h,k) * K(j,h,k))) * V(j,h,f)",
        "N(j,r) = A(i,j,l) / maximum(sum(k, U(i,k) * V(j,k) * W(l,k)), 1e-10) * U(i,r) * V(j,r) * W(l,r)",
        "Y(j,f) = A(i,j) * exp(-sum(k, square(Q(i,k) - K(j,k)))) * (V(i,f) - Z(j,f)) / sqrt(d(i))",
    ],
    ids=["attention", "poisson", "distance"],
)
def test_a_memory_limit_never_leads_to_all_pairs(text, memory_limit):
    shapes = {access.name: tuple(EXTENTS[index] for index in access.indices) for access in parse(text).inputs}
    schedule, problem = planned(text, shapes, Format("d" + "s" * (len(shapes["A"]) - 1)), memory_limit)
    assert_sound(schedule, problem, 8 if ",h" in text else 1)
    assert predict(schedule.root, problem).temporary_bytes <= memory_limit


def test_a_sparse_matrix_plus_one_of_low_rank_is_never_made():
    shapes = {
        "A": (EXTENTS["i"], EXTENTS["j"]),
        "u": (EXTENTS["i"],),
        "v": (EXTENTS["j"],),
        "X": (EXTENTS["j"], 128),
    }
    assert_sound(*planned("Y(i,f) = (A(i,j) - u(i) * v(j)) * X(j,f)", shapes, Format("ds")), 1)
