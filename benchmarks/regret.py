"""How good the search's pick is: its time over the fastest of its 20 best distinct candidates."""

import statistics
from collections import defaultdict
from functools import partial

from harness import REFERENCE_KERNELS, arguments, csr, dense_operands, files, race, table

import sparseauto as sa

CANDIDATES = 20


def measure(subscripts, coo):
    """The pick's regret, and its predicted time over its measured time."""
    operands = [csr(coo) if coo.ndim == 2 else sa.tensor(coo.astype("float32"))]
    operands += dense_operands(subscripts, coo.shape, 64 if coo.ndim == 2 else 32)
    pick = sa.plan(subscripts, *operands)
    others = [
        sa.plan(subscripts, *operands, schedule=schedule) for schedule, _ in pick.alternatives(CANDIDATES)[1:]
    ]
    runs = [partial(plan, *operands) for plan in (pick, *others)]
    # The least of twenty noisy times is too low, so the winner meets the pick again.
    rival = runs[race(runs, 2, 0.003).argmin()]
    own, best = race([runs[0], rival], 5)
    return max(1.0, own / best) if rival is not runs[0] else 1.0, pick.cost.seconds / own


def main():
    args, found = arguments(__doc__, REFERENCE_KERNELS), defaultdict(list)
    for name, coo in files(args, "matrices", "tensors"):
        for kernel in args.cases:
            if REFERENCE_KERNELS[kernel].index(",") == coo.ndim:
                regret, accuracy = result = measure(REFERENCE_KERNELS[kernel], coo)
                found[kernel].append(result)
                print(f"{name:12} {kernel:16} regret {regret:.2f}x, predicted {accuracy:.2f}x", flush=True)
    found["**all**"] = [result for results in found.values() for result in results]
    rows = []
    for kernel, results in found.items():
        regrets, accuracies = zip(*results, strict=True)
        spread = f"{min(accuracies):.2f}x to {max(accuracies):.2f}x"
        rows.append(
            (
                kernel,
                len(results),
                f"{statistics.geometric_mean(regrets):.2f}x",
                f"{max(regrets):.2f}x",
                spread,
            )
        )
    table(["kernel", "cases", "regret, geometric mean", "worst", "predicted over measured"], rows)


if __name__ == "__main__":
    main()
