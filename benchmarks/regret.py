"""How good the search's pick is: its time over that of the fastest rival.

The rivals are the search's runners-up, the picks of cost models whose constants are changed at random, and
the pick without its prefetching, its unrolling or its shared passes.

The cost model's constants come from fit.py, which sees only the files in FITTED and no formulas. So regret
is reported apart for the other files, and for formulas drawn from a seed.
"""

import statistics
from collections import defaultdict
from dataclasses import replace
from functools import partial
from unittest.mock import patch

import numpy as np
from harness import REFERENCE_KERNELS, arguments, csr, dense_operands, files, race, table

import sparseauto as sa
from sparseauto.ir.tree import Forall, Step, map_branches
from sparseauto.scheduler import constants

CANDIDATES, MODELS, FORMULAS, SEED = 8, 6, 12, 77
PLAINER = (
    lambda loop: replace(loop, prefetch=False),
    lambda loop: replace(loop, step=Step.ONE, size=0) if loop.step is Step.UNROLL else loop,
    lambda loop: replace(loop, joins=False),
)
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


def picks_of_other_models(plan):
    rng = np.random.default_rng(SEED)
    costs = {name: x for name, x in vars(constants).items() if name.isupper() and isinstance(x, float)}
    for _ in range(MODELS):
        # Those below 1 may be shares, which must stay so.
        other = {name: min(x * rng.lognormal(), 1 if x < 1 else np.inf) for name, x in costs.items()}
        with patch.multiple(constants, **other):
            [(schedule, _)] = plan.alternatives(1)
        yield schedule


def changed(stmt, change):
    stmt = map_branches(stmt, partial(changed, change=change))
    return change(stmt) if isinstance(stmt, Forall) else stmt


def candidates(text, *operands, **named):
    """The plans of the pick and of its distinct rivals, with the pick first."""
    pick = sa.plan(text, *operands, **named)
    own = pick.schedule
    rivals = [
        *(schedule for schedule, _ in pick.alternatives(CANDIDATES)),
        *picks_of_other_models(pick),
        *(replace(own, root=changed(own.root, change)) for change in PLAINER),
    ]
    others = {schedule.root: schedule for schedule in rivals if schedule.root != own.root}.values()
    return [pick, *(sa.plan(text, *operands, schedule=schedule, **named) for schedule in others)]


def measure(text, *operands, **named):
    """The pick's regret, and its predicted time over its measured time, and the number of its rivals."""
    plans = candidates(text, *operands, **named)
    runs = [partial(plan, *operands, **named) for plan in plans]
    # The least of many noisy times is too low, so the winner meets the pick again.
    rival = runs[race(runs, 2, 0.003).argmin()]
    own, best = race([runs[0], rival], 5, 0.005)
    regret = max(1.0, own / best) if rival is not runs[0] else 1.0
    return regret, plans[0].cost.seconds / own, len(plans) - 1


def main():
    args, found = arguments(__doc__, EXPRESSIONS), defaultdict(dict)
    for name, case, subscripts, operands in einsums(args, [("float32", 64)]):
        group = found["files of the fit" if name in FITTED else "other files"]
        regret, accuracy, _ = group[f"{name} {case}"] = measure(subscripts, *operands)
        print(f"{name:12} {case:28} regret {regret:.2f}x, predicted {accuracy:.2f}x", flush=True)
    for number, (formula, operands) in enumerate(formulas()):
        regret, accuracy, _ = found["random formulas"][f"number {number}"] = measure(formula, **operands)
        print(f"regret {regret:.2f}x, predicted {accuracy:.2f}x: {formula}", flush=True)
    rows = []
    for group, results in found.items():
        regrets, accuracies, rivals = np.array(list(results.values())).T
        worst = f"{regrets.max():.2f}x ({list(results)[regrets.argmax()]})"
        spread = f"{accuracies.min():.2f}x to {accuracies.max():.2f}x"
        mean = f"{statistics.geometric_mean(regrets):.2f}x"
        rows.append((group, len(results), f"{rivals.min():.0f} to {rivals.max():.0f}", mean, worst, spread))
    table(["cases", "count", "rivals", "regret, geometric mean", "worst", "predicted over measured"], rows)


if __name__ == "__main__":
    main()
