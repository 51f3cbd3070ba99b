"""Runs a schedule tree on dense arrays, loop by loop, as an oracle that shares no logic with the checks."""

import math

import numpy as np

from sparseauto.ir.tree import Assign, Forall, Sequence, Step, Where, target_of
from sparseauto.notation.nodes import Access, Addition, Call, Constant, Product, Sum, accesses

FUNCTIONS = {"relu": lambda x: max(x, 0), "exp": math.exp, "tanh": math.tanh, "square": lambda x: x * x}


def random_operands(expression, extent=2):
    rng = np.random.default_rng(0)
    return {a.name: rng.uniform(-1, 1, (extent,) * len(a.indices)) for a in accesses(expression.value)}


def value_of(node, arrays, at, extent):
    match node:
        case Access(name, indices):
            return arrays[name][tuple(at[index] for index in indices)]
        case Constant(value):
            return value
        case Call(function, (argument,)):
            return FUNCTIONS[function](value_of(argument, arrays, at, extent))
        case Product(parts) | Addition(parts):
            combine = math.prod if isinstance(node, Product) else sum
            return combine(value_of(part, arrays, at, extent) for part in parts)
        case Sum(indices, body):
            points = np.ndindex((extent,) * len(indices))
            return sum(
                value_of(body, arrays, at | dict(zip(indices, p, strict=True)), extent) for p in points
            )


def by_definition(expression, operands, extent=2):
    indices = expression.result.indices
    result = np.zeros((extent,) * len(indices))
    for point in np.ndindex(result.shape):
        result[point] = value_of(expression.value, operands, dict(zip(indices, point, strict=True)), extent)
    return result


def by_loops(root, operands, extent=2):
    arrays = dict(operands)

    def declare(access):
        arrays[access.name] = np.zeros((extent,) * len(access.indices))

    def run(stmt, at, tiles):
        match stmt:
            case Assign(target, factors):
                place = tuple(at[index] for index in target.indices)
                arrays[target.name][place] += value_of(Product(factors), arrays, at, extent)
            case Forall(index, body, Step.TILE, size):
                for start in range(0, extent, size):
                    run(body, at, tiles | {index: range(extent)[start : start + size]})
            case Forall(index, body):
                for coordinate in tiles.get(index, range(extent)):
                    run(body, at | {index: coordinate}, tiles)
            case Where(consumer, producer):
                declare(target_of(producer))
                run(producer, at, tiles)
                run(consumer, at, tiles)
            case Sequence(parts):
                for part in parts:
                    run(part, at, tiles)

    declare(target_of(root))
    run(root, {}, {})
    return arrays[target_of(root).name]


def assert_computes_its_expression(schedule, extent=2):
    operands = random_operands(schedule.expression, extent)
    found = by_loops(schedule.root, operands, extent)
    assert np.allclose(found, by_definition(schedule.expression, operands, extent)), str(schedule)
