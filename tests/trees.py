"""Builds schedule trees by hand, and runs their kernels by the calling convention alone."""

import ctypes
import math
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from sparseauto.formats import Format
from sparseauto.ir.tree import Forall, Step, Where
from sparseauto.lowering.kernel import Array, Buffer, Extent, Specialisation
from sparseauto.lowering.program import lower_program
from sparseauto.notation.nodes import Access
from sparseauto.runtime import library

STEPS = {"v": Step.VECTOR, "u": Step.UNROLL, "t": Step.TILE}
BODY = ctypes.CFUNCTYPE(ctypes.c_int, *[ctypes.c_void_p] * 3, *[ctypes.c_int64] * 4)
FILL = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64)


def dense(name, indices=""):
    return Access.dense(name, tuple(indices))


def csr(name, indices, on=None):
    return Access(name, tuple(indices), Format("ds" + "d" * (len(indices) - 2)), on)


def loops(text, body):
    """`loops("i j:u4 k:v2", body)` unrolls j by 4 and takes k in two vectors."""
    for word in reversed(text.split()):
        index, _, step = word.partition(":")
        body = Forall(index, body, STEPS[step[0]], int(step[1:])) if step else Forall(index, body)
    return body


def in_turn(first, *rest):
    return Where(in_turn(*rest), first) if rest else first


def run_tree(root, extents, dtype=float, spec=(), **operands):
    """The target of each stage, by name. A sparse operand is a CSR array, and a sparse target becomes one."""
    kernel = lower_program(root, replace(Specialisation(np.dtype(dtype), 32, 16), **dict(spec)))
    code = library.load(kernel.source)
    tensors = {name: x.astype(dtype) for name, x in operands.items()}
    for x in filter(sp.issparse, tensors.values()):
        x.indptr, x.indices = x.indptr.astype(np.int32), x.indices.astype(np.int32)
    for stage in kernel.stages:
        tensors[stage.target.name] = _run_stage(code, stage, extents, np.dtype(dtype), tensors)
    return tensors | {"kernel": kernel}


def _run_stage(code, stage, extents, dtype, tensors):
    target, rows = stage.target, extents.get(stage.sharing.index, 1)
    shape = [extents[index] for index in target.indices]
    own = {"pos": np.zeros(rows + 1, np.int64), "crd": np.zeros(0, np.int32)}

    def call(suffix, values):
        words, size = [], 0
        for slot in stage.slots:
            match slot:
                case Extent(index):
                    words.append(extents[index])
                case Array(access, part) if access == target:
                    words.append(own[part].ctypes.data)
                case Array(access, part):
                    x = tensors[access.name]
                    names = {"pos": "indptr", "crd": "indices", "values": "data"}
                    words.append((getattr(x, names[part]) if sp.issparse(x) else x).ctypes.data)
                case Buffer(_, each, indices):
                    words.append(size)
                    size += (each * math.prod(map(extents.get, indices)) // 64 + 2) * 64
                case _:
                    words.append(1)
        arg, scratch = np.array(words, np.int64), np.zeros(size, np.uint8)
        if stage.clears:
            FILL(code.address(stage.fill))(values.ctypes.data, values.nbytes)
        body = BODY(code.address(stage.name + suffix))
        for begin, end in [(0, rows // 3), (rows // 3, rows)][not stage.sharing.index :]:
            assert not body(arg.ctypes.data, scratch.ctypes.data, values.ctypes.data, begin, end, 0, 2**62)
        return values

    if not target.is_sparse:
        return call("", np.full(shape, 77, dtype))
    if target.pattern_source:
        source = tensors[target.pattern_source.name]
        own = {"pos": source.indptr, "crd": source.indices}
    else:
        call("_count", np.empty(0))
        own["crd"] = np.empty(np.cumsum(own["pos"], out=own["pos"])[-1], np.int32)
    values = call("", np.full((len(own["crd"]), *shape[2:]), 77, dtype))
    return (
        sp.csr_array((values, own["crd"], own["pos"].astype(np.int32)), shape) if len(shape) == 2 else values
    )
