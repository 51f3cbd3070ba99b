"""How good the search's pick is: its time over that of the fastest of its best distinct candidates.

The cost model's constants come from fit.py, which sees only the files in FITTED and no formulas. So regret
is reported apart for the other files, and for formulas drawn from a seed.
"""

import statistics
from collections import defaultdict
from functools import partial

import numpy as np
from harness import REFERENCE_KERNELS, arguments, csr, dense_operands, files, race, table

import sparseauto as sa

CANDIDATES, FORMULAS, SEED = 8, 12, 77
FITTED = "pubmed", "bcsstk17", "ap-docterm", "Andrews", "fb15k-237", "nyc-taxi"
EXPRESSIONS = REFERENCE_KERNELS | {
    "spmm": "ij,jk->ik",
    "transposed": "ij,ik->jk",
    "sddmm": "ij,ik,jk->ij",
    "mttkrp": "ijk,ir,kr->jr",
}


def einsums(args, settings):
    """Yield the file's name, the case, the subscripts and the operands, for each (dtype, width)."""
    for name, coo in files(args, "matrices", "tensors"):
        for dtype, width in settings:
            sparse = csr(coo, dtype) if coo.ndim == 2 else sa.tensor(coo.astype(dtype))
            for case in args.cases:
                if (subscripts := EXPRESSIONS[case]).index(",") == coo.ndim:
                    width = width if coo.ndim == 2 else min(width, 32)
                    dense = dense_operands(subscripts, coo.shape, width, dtype)
                    yield name, f"{case} {dtype} {width}", subscripts, [sparse, *dense]


def formulas():
    from random_formulas import Case

    for number in range(FORMULAS):
        case = Case(f"{SEED} {number}", reductions=True)
        arrays = {n: x if isinstance(x, sa.Tensor) else x.detach().numpy() for n, x in case.operands.items()}
        yield case.formula, arrays


def candidates(text, *operands, **named):
    """The plans of the best candidates, with the pick first."""
    pick = sa.plan(text, *operands, **named)
    others = (schedule for schedule, _ in pick.alternatives(CANDIDATES) if schedule != pick.schedule)
    return [pick, *(sa.plan(text, *operands, schedule=schedule, **named) for schedule in others)]


def measure(text, *operands, **named):
    """The pick's regret, and its predicted time over its measured time."""
    plans = candidates(text, *operands, **named)
    runs = [partial(plan, *operands, **named) for plan in plans]
    # The least of many noisy times is too low, so the winner meets the pick again.
    rival = runs[race(runs, 2, 0.003).argmin()]
    own, best = race([runs[0], rival], 5, 0.005)
    return max(1.0, own / best) if rival is not runs[0] else 1.0, plans[0].cost.seconds / own


def main():
    args, found = arguments(__doc__, EXPRESSIONS), defaultdict(dict)
    for name, case, subscripts, operands in einsums(args, [("float32", 64)]):
        group = found["files of the fit" if name in FITTED else "other files"]
        regret, accuracy = group[f"{name} {case}"] = measure(subscripts, *operands)
        print(f"{name:12} {case:28} regret {regret:.2f}x, predicted {accuracy:.2f}x", flush=True)
    for number, (formula, operands) in enumerate(formulas()):
        regret, accuracy = found["random formulas"][f"number {number}"] = measure(formula, **operands)
        print(f"regret {regret:.2f}x, predicted {accuracy:.2f}x: {formula}", flush=True)
    rows = []
    for group, results in found.items():
        regrets, accuracies = np.array(list(results.values())).T
        worst = f"{regrets.max():.2f}x ({list(results)[regrets.argmax()]})"
        spread = f"{accuracies.min():.2f}x to {accuracies.max():.2f}x"
        rows.append((group, len(results), f"{statistics.geometric_mean(regrets):.2f}x", worst, spread))
    table(["cases", "count", "regret, geometric mean", "worst", "predicted over measured"], rows)


if __name__ == "__main__":
    main()
