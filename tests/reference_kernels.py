"""The paper's eight kernels, the authors' ranges, and the schedules that they published."""

from typing import NamedTuple

from oracle import random_dense, random_sparse

import sparseauto as sa

MATRIX = ["11000 <= i <= 1e6", "11000 <= j <= 1e6", "1e-6 <= density_B <= 1e-3"]
GRAPH = ["11000 <= i <= 5.56e6", "11000 <= j <= 5.56e6", "1e-7 <= density_B <= 1e-3"]


def tensor(i, j, k):
    extents = [f"3 <= {i} <= 2.9e6", f"2048 <= {j} <= 2.82e6", f"2 <= {k} <= 2.55e7"]
    return [*extents, "1e-10 <= density_B <= 1e-5"]


def widths(indices):
    return [f"8 <= {index} <= 256" for index in indices]


class Kernel(NamedTuple):
    subscripts: str
    constraints: list
    published: list

    @property
    def formats(self):
        return {"B": "csr" if self.subscripts.index(",") == 2 else "dss"}


KERNELS = {
    1: Kernel("ij,ik,jk,jl->il", MATRIX + widths("kl"), ["i j' <t; k: t += BCD, l: A += tE>"]),
    2: Kernel(
        "ij,ik,jk,jl,lm->im",
        MATRIX + widths("klm"),
        [
            "i <T(l); j' <t; k: t += BCD, l: T += tE>, l m: A += TF>",
            "i j' <t; k: t += BCD, l m: A += tEF>",
            "i l <t; j' k: t += BCDE, m: A += tF>",
        ],
    ),
    3: Kernel("ij,jk,jk,kl->il", GRAPH + widths("kl"), ["i k <t; j': t += BCD, l: A += tE>"]),
    4: Kernel("ij,jk,kl->il", GRAPH + widths("kl"), ["i k <t; j': t += BC, l: A += tD>"]),
    5: Kernel(
        "ijk,il,jm,kn->lmn",
        tensor(*"ijk") + widths("lmn"),
        [
            "i j' n <t; k': t += BE, l m: A += tCD>",
            "i n <T(m); j' <t; k': t += BE, m: T += tD>, l m: A += TC>",
            "i m n <t; j' k': t += BDE, l: A += tC>",
        ],
    ),
    6: Kernel("ijk,jl,km->ilm", tensor(*"ijk") + widths("lm"), ["i j' m <t; k': t += BD, l: A += tC>"]),
    7: Kernel("ijk,kl,lm->ijm", tensor(*"ijk") + widths("lm"), ["i j' l <t; k': t += BC, m: A += tD>"]),
    8: Kernel("ikl,lj,kj,jm->im", tensor(*"ikl") + widths("jm"), ["i j <t; k' l': t += BCD, m: A += tE>"]),
}


def operands_of(kernel, extent=6, width=3):
    """Small whole numbers. Extents are mostly unequal, and the first slice of `B` is empty."""
    sparse, *others = kernel.subscripts.split("->")[0].split(",")
    extents = {index: extent + place for place, index in enumerate(sparse)}
    for place, index in enumerate(sorted(set("".join(others)) - set(sparse))):
        extents[index] = width + (0, 2, 14)[place]
    B = random_sparse([extents[index] for index in sparse]).toarray()
    B[0] = 0
    arrays = [random_dense(*(extents[index] for index in term), seed=n) for n, term in enumerate(others)]
    return [sa.tensor(B, kernel.formats["B"]), *arrays]
