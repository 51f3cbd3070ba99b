"""Existing SciPy code: functions under `sa.jit`, and SciPy's solvers on a `Tensor`. All in float64.

A function is timed as it is, with the decorator, and as the same program written by hand as formulas.
"""

import statistics
from functools import cache, partial

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from harness import arguments, csr, seconds, table

import sparseauto as sa

RANK, EPSILON = 32, 1e-9
FUNCTIONS = {}


def case(file, operands, formulas):
    """Register a function with its default file, the maker of its arguments, and its program."""

    def register(function):
        by_hand = partial(sa.evaluate, formulas) if isinstance(formulas, str) else formulas
        FUNCTIONS[function.__name__] = file, operands, function, by_hand
        return function

    return register


def random(*shape):
    return np.random.default_rng(shape).random(shape) + 0.1


def factors(B):
    return {"B": B, "U": random(B.shape[0], RANK), "V": random(B.shape[1], RANK) / RANK}


def graph(B):
    return csr(B + B.T + sp.eye_array(B.shape[0]), "float64")


def features(B):
    return {"A": graph(B), "X": random(B.shape[0], RANK)}


def system(B):
    return {"A": graph(B), "x": random(B.shape[0]), "b": 1 + random(B.shape[0])}


@case(
    "ap-docterm",
    factors,
    "R(i,j) = B(i,j) * U(i,k) * V(j,k); P(i,k) = R(i,j) * V(j,k); Q(j,k) = R(i,j) * U(i,k); return P, Q",
)
def sampled_gradients(B, U, V):
    R = B.multiply(U @ V.T)
    return R @ V, R.T @ U


@case(
    "ap-docterm",
    factors,
    f"""s(r) = V(j,r)
    N(i,r) = U(i,r) * sum(j, B(i,j) / (sum(k, U(i,k) * V(j,k)) + {EPSILON}) * V(j,r)) / s(r)""",
)
def nmf_kl_update(B, U, V):
    ratio = B.multiply(1 / (U @ V.T + EPSILON))
    return U * (ratio @ V) / V.sum(axis=0)


def nmf_formula(B, U, V):
    formula = f"N(i,r) = U(i,r) * sum(j, B(i,j) * V(j,r)) / (sum(k, U(i,k) * G(k,r)) + {EPSILON})"
    return sa.evaluate(formula, B=B, U=U, V=V, G=V.T @ V)


@case("email-Enron", factors, nmf_formula)
def nmf_update(B, U, V):
    return U * (B @ V) / (U @ (V.T @ V) + EPSILON)


def error_formula(B, U, V):
    formula = "s = stored(B(i,j)) * (B(i,j) - sum(k, U(i,k) * V(j,k))) ** 2"
    return np.sqrt(sa.evaluate(formula, B=B, U=U, V=V) / B.nnz)


@case("ap-docterm", factors, error_formula)
def masked_error(B, U, V):
    residual = B - (B != 0).multiply(U @ V.T)
    return np.sqrt(residual.power(2).sum() / B.nnz)


@case("pubmed", features, "d(i) = 1 / sqrt(sum(j, A(i,j))); Y(i,f) = d(i) * A(i,j) * d(j) * X(j,f)")
def normalised_propagation(A, X):
    D = sp.diags_array(1 / np.sqrt(A.sum(axis=1)))
    return D @ A @ D @ X


@case(
    "email-Enron",
    lambda B: features(B) | {"W": random(RANK, 16) - 0.6, "b": random(16)},
    "d(i) = A(i,j); Y(i,g) = relu(A(i,j) * X(j,f) * W(f,g) / d(i) + b(g))",
)
def mean_layer(A, X, W, b):
    return np.maximum((A @ X) / A.sum(axis=1)[:, None] @ W + b, 0)


def tf_idf_formula(X):
    program = """
        df(t) = sum(d, X(d,t) > 0)
        Y(d,t) = X(d,t) * (log((1 + n()) / (1 + df(t))) + 1)
        length(d) = sqrt(sum(t, Y(d,t) ** 2))
        Z(d,t) = Y(d,t) / length(d)
    """
    return sa.evaluate(program, X=X, n=float(X.shape[0]))


@case("ap-docterm", lambda B: {"X": B}, tf_idf_formula)
def tf_idf(X):
    df = (X > 0).sum(axis=0)
    Y = X @ sp.diags_array(np.log((1 + X.shape[0]) / (1 + df)) + 1)
    return sp.diags_array(1 / np.sqrt(Y.multiply(Y).sum(axis=1))) @ Y


@case(
    "blogcatalog",
    lambda B: {"X": B},
    "m(g) = mean(c, X(c,g)); v(g) = mean(c, X(c,g) ** 2) - m(g) ** 2; return m, v",
)
def column_variance(X):
    mean = X.mean(axis=0)
    return mean, X.power(2).mean(axis=0) - mean**2


@case(
    "ap-docterm",
    lambda B: {"X": sp.csr_matrix(B)},
    "total(c) = X(c,g); m(g) = mean(c, log1p(10000 * X(c,g) / total(c)))",
)
def log_normalised_means(X):
    totals = np.asarray(X.sum(axis=1)).ravel()
    Y = (sp.diags(1e4 / totals) * X).log1p()
    return Y.mean(axis=0).A1


@case(
    "ap-docterm",
    lambda B: {"X": B, "y": random(B.shape[0]).round(), "w": random(B.shape[1]) / 100},
    "r(i) = sigmoid(X(i,j) * w(j)) - y(i); g(j) = X(i,j) * r(i) + 0.1 * w(j)",
)
def logistic_gradient(X, y, w):
    p = 1 / (1 + np.exp(-(X @ w)))
    return X.T @ (p - y) + 0.1 * w


@case(
    "mdual",
    system,
    "y(i) = 0.85 * A(i,j) * x(j) + 0.15 * b(i); change = sum(i, abs(y(i) - x(i))); return y, change",
)
def pagerank_step(A, x, b):
    y = 0.85 * (A @ x) + 0.15 * b
    return y, np.abs(y - x).sum()


@case(
    "Andrews",
    system,
    """r(i) = b(i) - A(i,j) * x(j); q(i) = A(i,j) * r(j)
    alpha = sum(i, r(i) * r(i)) / sum(j, r(j) * q(j)); y(i) = x(i) + alpha() * r(i)""",
)
def descent_step(A, x, b):
    r = b - A @ x
    alpha = (r @ r) / (r @ (A @ r))
    return x + alpha * r


@case("pubmed", lambda B: {"A": graph(B)}, "t(i) = A(i,k) * A(k,j) * A(i,j) / 2")
def triangles(A):
    return (A @ A).multiply(A).sum(axis=1) / 2


# Each does a fixed amount of work, or converges in the same number of steps for both operands.
SOLVERS = {
    "cg": lambda A, b: sla.cg(A, b, rtol=0, maxiter=100),
    "gmres": lambda A, b: sla.gmres(A, b, rtol=0, maxiter=3),
    "lsqr": lambda A, b: sla.lsqr(A, b, atol=0, btol=0, conlim=0, iter_lim=50),
    "eigsh": lambda A, b: sla.eigsh(A, 4, v0=b, tol=1e-4),
    "svds": lambda A, b: sla.svds(A, 4, v0=b, tol=1e-2),
}


@cache
def matrix(folder, name):
    return csr(sa.read(folder / "matrices" / f"{name}.mtx.gz").to_scipy(), "float64")


def require_agreement(name, found, expected):
    for x, y in zip(*(z if isinstance(z, tuple) else [z] for z in (found, expected)), strict=True):
        if not abs(x - y).max() <= 1e-8 * abs(y).max():
            raise SystemExit(f"{name} gives a wrong result")


def functions(args):
    rows, gains = [], []
    for name in (name for name in args.cases if name in FUNCTIONS):
        default, operands, function, by_hand = FUNCTIONS[name]
        for file in args.files or [default]:
            given = operands(abs(matrix(args.data, file)))
            runs = [partial(version, **given) for version in (function, sa.jit(function), by_hand)]
            for run in runs[1:]:
                require_agreement(name, run(), runs[0]())
            plain, jit, formulas = (min(seconds(run) for _ in range(2)) for run in runs)
            gains.append(plain / jit)
            times = (f"{1000 * time:.2f}" for time in (plain, jit, formulas))
            rows.append((name, file, *times, f"{plain / jit:.2f}x", f"{jit / formulas:.2f}"))
    if rows:
        table(["function", "file", "plain, ms", "jit, ms", "formulas, ms", "gain", "jit over formulas"], rows)
        print(f"\ngeometric mean {statistics.geometric_mean(gains):.2f}x, worst {min(gains):.2f}x\n")


def solvers(args):
    rows = []
    for name in (name for name in args.cases if name in SOLVERS):
        for file in args.files or ["bcsstk17", "Andrews"]:
            A = matrix(args.data, file)
            runs = [partial(SOLVERS[name], operand, random(A.shape[0])) for operand in (A, sa.tensor(A))]
            runs[1]()
            plain, ours = map(seconds, runs)
            rows.append((name, file, f"{1000 * plain:.1f}", f"{1000 * ours:.1f}", f"{plain / ours:.2f}x"))
    if rows:
        table(["solver", "file", "CSR, ms", "Tensor, ms", "gain"], rows)


if __name__ == "__main__":
    args = arguments(__doc__, [*FUNCTIONS, *SOLVERS])
    functions(args)
    solvers(args)
