"""Fit the cost model's constants to the times of candidate schedules, and print the new values.

    python benchmarks/fit.py DATA     # then copy the values to src/sparseauto/scheduler/constants.py

Only the files in `regret.FITTED` take part. The times are kept in build/fit.pickle, and are measured again
if that is deleted. The fit is by least squares on logarithms. What counts most is how the candidates of one
case compare with each other, since that decides the pick, and each constant is pulled toward its old value.
"""

import pickle
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from harness import arguments, race
from regret import EXPRESSIONS, FITTED, candidates, einsums
from scipy.optimize import least_squares

from sparseauto.scheduler import constants
from sparseauto.scheduler.prediction import predict

KEPT = Path(__file__).parents[1] / "build" / "fit.pickle"
# The costs of single instructions are left as they are: processors' manuals give them.
NAMES = [
    *("UPDATE", "FOLD", "SPLIT_LOAD", "MISS_OVERLAP", "STEP", "ENTRY", "MISPREDICTION", "BYTE_FROM_L2"),
    *("BYTE_FROM_L3", "BYTE_FROM_MEMORY", "BYTE_FROM_PEER", "STREAMED", "WRITE_MISS", "SPLIT_MISS", "COPY"),
    *("SPARE", "ALLOCATION"),
]
LEVEL, PULL = 0.3, 0.2  # the weights of a case's absolute time, and of a constant's old value


def measured(args):
    """For each case, the (tree, problem) of each candidate, and their times."""
    cases = []
    for name, case, subscripts, operands in einsums(args, [("float32", 64), ("float64", 16)]):
        plans = candidates(subscripts, *operands)
        built = [plan._compiled for plan in plans]
        facts = [(each.tree, replace(each.problem, packed=each.spec.packed)) for each in built]
        cases.append((facts, race([partial(plan, *operands) for plan in plans], 4, 0.003)))
        print(f"{name:12} {case:28} {len(plans)} candidates", flush=True)
    return cases


def errors(cases, start, logarithms):
    """The logarithm of each candidate's predicted over its measured time, with the constants so scaled."""
    for name, value in zip(NAMES, start * np.exp(logarithms), strict=True):
        setattr(constants, name, value)
    return [np.log([predict(*each).seconds for each in facts] / times) for facts, times in cases]


def regret(cases, found):
    """The geometric mean of the regret, had the model chosen among these candidates."""
    lost = [np.log(times / times.min()) for _, times in cases]
    return np.exp(np.mean([own[np.argmin(own + error)] for own, error in zip(lost, found, strict=True)]))


def main():
    args = arguments(__doc__, EXPRESSIONS)
    args.files = args.files or FITTED
    if not KEPT.exists():
        KEPT.parent.mkdir(exist_ok=True)
        KEPT.write_bytes(pickle.dumps(measured(args)))
    cases, start = pickle.loads(KEPT.read_bytes()), np.array([getattr(constants, name) for name in NAMES])

    def residuals(logarithms):
        within = [error - (1 - LEVEL) * error.mean() for error in errors(cases, start, logarithms)]
        return np.concatenate([*within, PULL * logarithms])

    same = np.zeros(len(NAMES))
    fitted = least_squares(residuals, same, loss="soft_l1", f_scale=0.15, max_nfev=5).x
    for label, logarithms in (("before", same), ("after", fitted)):
        found = errors(cases, start, logarithms)
        spread = np.concatenate([error - error.mean() for error in found]).std()
        print(f"{label}: regret {regret(cases, found):.3f}x, error within a case {spread:.1%}")
    for name, value in zip(NAMES, start * np.exp(fitted), strict=True):
        print(f"{name} = {value:.2g}")


if __name__ == "__main__":
    main()
