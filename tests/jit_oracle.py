"""Compare a decorated function with the undecorated one, and make seeded random functions to compare."""

import copy
import random
import warnings

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as sla

import sparseauto as sa

N, M, K = 23, 19, 3
MODULES = {"np": np, "sp": sp, "sla": sla}


def outcome(function, arguments):
    """What a call on copies of `arguments` returns or raises, and the copies afterwards."""
    arguments = copy.deepcopy(arguments)
    try:
        with warnings.catch_warnings(action="ignore"):
            return function(*arguments), arguments
    except Exception as error:
        return (type(error), str(error)), arguments


def assert_same(found, expected, tolerance=1e-9):
    assert type(found) is type(expected)
    if isinstance(expected, tuple | list):
        assert len(found) == len(expected)
        for pair in zip(found, expected, strict=True):
            assert_same(*pair, tolerance)
    elif sp.issparse(expected):
        assert_same(found.toarray(), expected.toarray(), tolerance)
        assert found.nnz == expected.nnz
    elif isinstance(expected, np.ndarray | np.generic | float):
        found, expected = np.asarray(found), np.asarray(expected)
        scale = np.abs(expected[np.isfinite(expected)].astype(complex)).max(initial=1)
        np.testing.assert_allclose(found, expected, tolerance, tolerance * scale, strict=True)
    else:
        assert found == expected


def assert_unchanged_by_jit(function, *arguments, tolerance=1e-9):
    assert_same(outcome(sa.jit(function), arguments), outcome(function, arguments), tolerance)


def operands(seed=0, cls=sp.csr_array, dtype=np.float64):
    """Sparse matrices with an empty row and a stored zero, and dense arrays that fit them."""
    rng = np.random.default_rng(seed)

    def sparse(shape):
        array = (rng.random(shape) < 0.25) * rng.uniform(0.5, 4, shape) * rng.choice([1, 1, -1], shape)
        array[1] = 0
        matrix = sp.csr_array(array.astype(dtype))
        matrix.data[2] = 0
        return cls(matrix)

    shapes = {"U": (N, K), "V": (M, K), "W": (K, K), "X": (N, M), "x": (M,), "y": (N,)}
    dense = {name: rng.uniform(1, 3, shape).astype(dtype) for name, shape in shapes.items()}
    return {"A": sparse((N, N)), "B": sparse((N, M)), "C": sparse((N, M)), **dense, "c": 1.5}


EXPRESSIONS = [
    *["{a} @ {b}"] * 6,
    *["{s} @ {d}", "{d} @ {s}", "{s}.multiply({d})", "{s}.T @ {d}", "{s}.multiply({d} @ {e}.T)"] * 2,
    *["{a} + {b}", "{a} - {b}", "{a} * {b}", "{a} / {d}", "{a}.dot({b})", "{s}.multiply({b})"] * 2,
    *["{a} * c", "2 * {a}", "{a} / 4", "1 / {d}", "c - {d}", "-{a}", "abs({a})", "{a} ** 2", "abs({d}) ** c"],
    *[
        "{s}.power(2)",
        "abs({s}).power(c)",
        "abs({s}).sqrt()",
        "np.tanh({a})",
        "{s}.expm1()",
        "{a}.T",
        "{a}.copy()",
    ],
    *["{a} > 0.7", "{s} != 0", "np.where({d} > 1.7, {d}, 0.5)", "np.maximum({d}, {e})", "np.clip({d}, 0, 2)"],
    *[
        "np.exp(-abs({d}))",
        "np.log1p(abs({d}))",
        "np.sqrt(abs({d}))",
        "np.outer({d}, {e})",
        "np.dot({d}, {e})",
    ],
    *[
        f"{{a}}.{name}({axis})"
        for name in ("sum", "sum", "mean", "max", "min")
        for axis in ("", "0", "axis=1")
    ],
    *[
        "{d}.sum(axis=-1, keepdims=True)",
        "np.linalg.norm({d})",
        "np.linalg.norm({d}, axis=0)",
        "np.mean({d}, 0)",
    ],
    *[
        "{d}[:, None]",
        "{d}[None]",
        "np.asarray({d}).ravel()",
        "{d}.reshape(-1, 1)",
        "{d}.A1",
        "{d}.squeeze()",
    ],
    *["sp.diags_array({d}) @ {a}", "{a} @ sp.diags({d})", "sp.diags({d}) * {s}", "sp.diags_array({d})"],
    *["np.einsum('ij,ij->i', {d}, {e})", "np.einsum('ik,jk', {d}, {e})", "np.einsum('i,ij->ij', {d}, {e})"],
    *[
        "{s}.tocsr()",
        "{s}.tocsc()",
        "{s}.tocoo()",
        "sp.csr_matrix({s})",
        "{s}.toarray()",
        "{a}.astype(float)",
    ],
    *["np.sort({d})", "{a} if {d}.sum() > 40 else {b}", "{s}.nnz * {d}", "{d} / len({d})", "{d}[::-1]"],
    *["{s}.multiply(1 / {s}.sum(axis=1).reshape(-1, 1))", "sla.norm({s})", "sla.norm({s}, axis=0)"],
    *["{s} + sp.eye_array({s}.shape[0])", "sp.diags({d}) - {s}", "{s} - sp.diags_array({d})"],
]
STATEMENTS = [
    "{d} += {e}",
    "{a} *= c",
    "{d} -= 1",
    "{d}[0] = 2",
    "{s}.data[:3] = 1.25",
    "np.sqrt(abs({d}), out={d})",
]
CLASSES = [sp.csr_array] * 3 + [sp.csr_matrix] * 2 + [sp.csc_array, sp.csc_matrix, sp.coo_array]


def random_function(seed):
    """The source of a function, the function, its arguments and the tolerance for its results."""
    choose = random.Random(seed)
    dtype = choose.choice([np.float64] * 4 + [np.float32, np.int64])
    given = operands(seed, choose.choice(CLASSES), dtype)
    for name in choose.sample("BCUXx", choose.choice([0, 0, 2])):
        given[name] = operands(seed, choose.choice(CLASSES))[name]
    if choose.random() < 0.2:
        given["C"] = given["B"]
    values, lines, made = copy.deepcopy(given), [], []
    for _ in range(2000):
        if len(lines) >= 3 + seed % 6:
            break
        arrays = [name for name in [*values, *made * 3, *made[-1:] * 6] if name != "c"]
        sparse = [name for name in arrays if sp.issparse(values[name])]
        dense = [name for name in arrays if name not in sparse]
        places = {"a": arrays, "b": arrays, "s": sparse, "d": dense, "e": dense}
        name = f"t{len(made)}"
        template = (
            choose.choice(STATEMENTS) if choose.random() < 0.03 else f"{name} = {choose.choice(EXPRESSIONS)}"
        )
        line = template.format(**{place: choose.choice(names) for place, names in places.items()})
        if (after := _after(line, values, name)) is not None:
            values = after
            lines.append(line)
            made += [name] * (name in values)
    returned = sorted({*made[-1:], *choose.choices(made or ["x"], k=choose.randrange(3))}) or ["x"]
    source = "\n    ".join([f"def function({', '.join(given)}):", *lines, f"return {', '.join(returned)}"])
    scope = dict(MODULES)
    exec(source, scope)
    return source, scope["function"], list(given.values()), 2e-4 if dtype == np.float32 else 1e-9


def _after(line, values, name):
    """The variables after `line`, or None if it fails or gives something unwieldy."""
    values = copy.deepcopy(values)
    try:
        with warnings.catch_warnings(action="ignore"):
            exec(line, dict(MODULES), values)
        made = values.get(name, values["x"])
        return values if made.dtype != object and made.ndim < 3 and np.prod(made.shape) < 1000 else None
    except Exception:
        return None
