"""Random expressions, formats, dtypes and shapes against `numpy.einsum`."""

import os
import re
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import example, given, note, settings
from hypothesis import strategies as st
from oracle import assert_same, check_einsum, dense, is_sparse, random_dense, random_sparse

import sparseauto as sa
from sparseauto.ir.tree import Forall, Where, map_branches

EXAMPLES = int(os.environ.get("SPARSEAUTO_TEST_EXAMPLES", "60"))
DTYPES = ["float32", "float64"] * 3 + ["bool", "int8", "uint16", "int32", "int64", "complex64", "complex128"]
randoms = st.integers(0, 2**32).map(np.random.default_rng)


def shuffle_rows(rng, matrix):
    rows = np.repeat(np.arange(len(matrix.indptr) - 1), np.diff(matrix.indptr))
    order = np.lexsort((rng.random(matrix.nnz), rows))
    matrix.indices, matrix.data = matrix.indices[order], matrix.data[order]


def any_sparse(rng, shape, dtype):
    coo = random_sparse(shape, rng.choice([0, 0.05, 0.3, 0.3, 0.8]), rng.integers(1000), dtype)
    kind = rng.choice(["coo", "compressed", "compressed", "tensor", "levels"])
    if kind == "compressed" and len(shape) == 2:
        matrix = coo.tocsr() if rng.random() < 0.7 else coo.tocsc()
        if rng.random() < 0.3:
            shuffle_rows(rng, matrix)
        index = rng.choice([np.int32, np.int32, np.int64, np.int16])
        matrix.indices, matrix.indptr = matrix.indices.astype(index), matrix.indptr.astype(index)
        return matrix
    if kind == "levels":
        levels = "".join(rng.choice(["d", "s"], len(shape)))
        levels = levels if "s" in levels else "c" * len(shape)
        return sa.tensor(coo, format=sa.Format(levels, rng.permutation(len(shape))))
    return coo if kind == "coo" else sa.tensor(coo)


def any_dense(rng, shape, dtype):
    array = random_dense(*shape, seed=rng.integers(1000), dtype=dtype)
    kind = rng.choice(["c", "c", "c", "fortran", "reversed", "gaps"]) if shape else "c"
    if kind == "gaps":
        return np.repeat(array, 2, axis=0)[::2]
    return {"c": array, "fortran": array.T.copy().T, "reversed": np.flip(array)}[kind]


def any_einsum(rng, most_operands, sparse_share, repeats=0.0):
    letters = list("ijklm"[: rng.integers(2, 6)])
    extents = {x: int(rng.choice([1, 2, 3, 5, 7, 16, 19, 33, 70])) for x in letters}
    while np.prod(list(extents.values())) > 100_000:
        extents[max(extents, key=extents.get)] = 4
    terms = [
        "".join(
            rng.choice(
                letters, min(rng.choice([1, 2, 2, 2, 3]), len(letters)), replace=rng.random() < repeats
            )
        )
        for _ in range(rng.integers(1, most_operands + 1))
    ]
    used = sorted(set("".join(terms)))
    output = "".join(rng.permutation(used)[: rng.integers(0, min(len(used), 3) + 1)])
    dtype, operands = rng.choice(DTYPES), []
    for number, term in enumerate(terms):
        shrunk = rng.choice(list(term)) if rng.random() < repeats else None
        shape = tuple(1 if x == shrunk else extents[x] for x in term)
        make = any_sparse if number == 0 or rng.random() < sparse_share else any_dense
        operands.append(make(rng, shape, rng.choice(DTYPES) if rng.random() < repeats else dtype))
    note(f"{','.join(terms)}->{output} {operands!r:.2000}")
    return f"{','.join(terms)}->{output}", operands


def on_threads(stmt):
    """`stmt` with every stage shared out, however small."""
    if isinstance(stmt, Where):
        return map_branches(stmt, on_threads)
    return replace(stmt, parallel=True) if isinstance(stmt, Forall) else stmt


@settings(max_examples=EXAMPLES)
@given(randoms)
def test_einsum_agrees_with_numpy(rng):
    subscripts, operands = any_einsum(rng, 4, sparse_share=0.4, repeats=0.15)
    before = [dense(x).copy() for x in operands]
    check_einsum(subscripts, *operands, threads=int(rng.integers(1, 3)))
    for x, copy in zip(operands, before, strict=True):
        np.testing.assert_array_equal(dense(x), copy)


@pytest.mark.thorough
@settings(max_examples=EXAMPLES // 2)
@given(randoms)
def test_runners_up_agree_with_numpy_on_several_threads(rng):
    subscripts, operands = any_einsum(rng, 4, sparse_share=rng.choice([0, 0.6]))
    candidates = sa.plan(subscripts, *operands).alternatives(12)
    for number in rng.permutation(len(candidates))[:3]:
        found = candidates[number][0]
        note(str(found))
        schedule = replace(found, root=on_threads(found.root))
        plan = sa.plan(subscripts, *operands, schedule=schedule, threads=int(rng.choice([2, 3, 7])))
        check_einsum(subscripts, *operands, run=plan)


@pytest.mark.thorough
@settings(max_examples=EXAMPLES // 3)
@given(randoms)
def test_any_result_format_holds_the_same_numbers(rng):
    subscripts, operands = any_einsum(rng, 3, sparse_share=0.4)
    ndim = len(subscripts.split("->")[1])
    levels = rng.choice(["".join(rng.choice(["d", "s"], ndim)), "c" * ndim])
    format = sa.Format(str(levels), rng.permutation(ndim))
    result = check_einsum(subscripts, *operands, format=format)
    assert isinstance(result, np.ndarray | np.generic) == format.is_dense


FUNCTIONS = {
    "relu": lambda x: np.maximum(x, 0),
    "tanh": np.tanh,
    "sigmoid": lambda x: 0.5 + 0.5 * np.tanh(x / 2),
    "square": np.square,
    "abs": np.abs,
}


def any_formula(rng, extents, free, depth, operands):
    """Text in which every index of `free` occurs, and its value with one axis for each of `extents`."""
    letters = list(extents)
    kind = rng.choice(["product", "product", "addition", "call", "sum", "sum"]) if depth else "access"
    unbound = [x for x in letters if x not in free and x > "k"]
    if kind == "access" or (kind == "sum" and not unbound):
        own = [str(x) for x in rng.permutation(free)]
        make = any_sparse if own and rng.random() < 0.5 else any_dense
        name = f"X{len(operands)}"
        operands[name] = make(rng, tuple(extents[x] for x in own), "float64")
        order = [own.index(x) for x in letters if x in own]
        value = (
            dense(operands[name]).transpose(order).reshape([extents[x] if x in own else 1 for x in letters])
        )
        return f"{name}({','.join(own)})", value
    if kind == "call":
        function = rng.choice(list(FUNCTIONS))
        text, value = any_formula(rng, extents, free, depth - 1, operands)
        return f"{function}({text})", FUNCTIONS[function](value)
    if kind == "sum":
        text, value = any_formula(rng, extents, [*free, unbound[0]], depth - 1, operands)
        return f"sum({unbound[0]}, {text})", value.sum(letters.index(unbound[0]), keepdims=True)
    some = [x for x in free if rng.random() < 0.8]
    others = [x for x in free if x not in some or rng.random() < 0.7]
    (left, a), (right, b) = (any_formula(rng, extents, part, depth - 1, operands) for part in (some, others))
    return (
        (f"({left}) * ({right})", a * b) if kind == "product" else (f"({left} - 0.5 * {right})", a - 0.5 * b)
    )


@pytest.mark.thorough
@settings(max_examples=EXAMPLES)
@given(randoms)
def test_formulas_agree_with_numpy(rng):
    extents = {x: int(rng.choice([1, 3, 6, 9, 17])) for x in "ijklm"}
    free, operands = list("ijk"[: rng.choice([0, 1, 2, 2, 2, 3])]), {}
    text, value = any_formula(rng, extents, free, rng.integers(2, 5), operands)
    note(f"{text} {operands!r:.2000}")
    result = sa.evaluate(f"A({','.join(free)}) = {text}", **operands)
    assert_same(result, value.reshape([extents[x] for x in free]))


@pytest.mark.thorough
@settings(max_examples=EXAMPLES // 4)
@given(randoms)
def test_vast_extents_change_nothing(rng):
    """The same entries, spread over extents in the trillions, give the same result spread the same way."""
    subscripts, operands = any_einsum(rng, 3, sparse_share=1)
    spread = 10**11

    def spread_out(x):
        x = sa.tensor(x)
        coords = tuple(column.astype(np.int64) * spread for column in x.coords)
        return sp.coo_array((x.values, coords), shape=tuple(extent * spread for extent in x.shape))

    expected = np.einsum(subscripts, *map(dense, operands))
    result = sa.einsum(subscripts, *map(spread_out, operands), format="coo")
    if expected.ndim:
        found = sa.tensor(result)
        result = sa.tensor(
            (found.values, [column // spread for column in found.coords]), shape=expected.shape
        )
    assert_same(result, expected)


def any_directive(rng, schedule):
    """`schedule` after one random directive, which is often illegal."""
    text, path = str(schedule), list(rng.integers(0, 2, rng.choice([0, 0, 1, 1, 2])))
    indices = sorted(set(re.findall(r"for (\w+)", text))) or ["i"]
    temporary = str(rng.choice(re.findall(r"T\d+", text) or ["T1"]))
    index, operand = str(rng.choice(indices)), str(rng.choice(list("BCD")))
    share, layout = rng.choice([None, None, 0, 1]), str(rng.choice(["csr", "csc", "dcsr", "csf", "coo"]))
    directives = [
        *[lambda: schedule.loopfuse(rng.integers(1, 4), rng.random() < 0.5, path, share=share)] * 4,
        lambda: schedule.reorder(map(str, rng.permutation(indices)[: rng.integers(2, 6)]), path),
        lambda: schedule.split(index, rng.choice([2, 5, 48]), path),
        lambda: schedule.unfuse(index, path),
        lambda: schedule.hoist(temporary, path),
        lambda: schedule.vectorize(index, path, size=rng.integers(0, 3)),
        lambda: schedule.unroll(index, rng.integers(2, 5), path),
        lambda: schedule.parallelize(index, path),
        lambda: schedule.prefetch(index, path),
        lambda: schedule.lead(index, operand, path),
        lambda: schedule.follow(temporary, operand),
        lambda: schedule.relayout({str(rng.choice([operand, temporary])): layout}),
    ]
    return directives[rng.integers(len(directives))]()


@pytest.mark.thorough
@settings(max_examples=EXAMPLES // 2)
@given(randoms)
@example(np.random.default_rng(1003))  # a sparse temporary from dense operands
@example(np.random.default_rng(1026))  # a temporary inside loops that follows a pattern
@example(np.random.default_rng(1276))  # one that follows one of two patterns
@example(np.random.default_rng(1394))  # hundreds of strided stores
@example(np.random.default_rng(1713))  # a workspace without a pattern, in a sparse temporary
@example(np.random.default_rng(5287))  # an unrolled loop over a workspace
@example(np.random.default_rng(8335))  # long rows of a temporary that follows a pattern
@example(np.random.default_rng(10536915))  # a tile that walks a workspace which an inner loop does not read
@example(np.random.default_rng(500363))  # a dense loop over a key of a workspace
def test_whatever_directives_allow_runs_and_agrees_with_numpy(rng):
    subscripts, operands = any_einsum(rng, 4, sparse_share=rng.choice([0, 0.5]))
    formats = {name: sa.tensor(x).format for name, x in zip("BCDE", operands, strict=False) if is_sparse(x)}
    schedule = sa.schedule(subscripts, formats)
    for _ in range(rng.integers(10, 100)):
        with suppress(sa.Error):
            schedule = any_directive(rng, schedule)
    note(str(schedule))
    check_einsum(subscripts, *operands, run=sa.plan(subscripts, *operands, schedule=schedule, threads=3))
