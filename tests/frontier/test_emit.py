"""Emitted C, compiled into a program of its own and judged by NumPy."""

import re
import shutil
import subprocess

import numpy as np
import pytest
from oracle import assert_same, dense, random_dense, random_sparse
from reference_kernels import KERNELS, operands_of

import sparseauto as sa

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler on the path")

MAIN = """
#include <stdio.h>
#include <stdlib.h>
#include "kernel.h"

static void *slurp(const char *path) {{
  FILE *file = fopen(path, "rb");
  fseek(file, 0, SEEK_END);
  const long size = ftell(file);
  void *data = malloc(size);
  rewind(file);
  return fread(data, 1, size, file) == (size_t)size && !fclose(file) ? data : 0;
}}

int main(void) {{
  const kernel_sizes *sizes = slurp("sizes");
  const kernel_B B = {{ {fields} }};
  if (kernel_check(sizes, &B) != KERNEL_OK) return 3;
  const size_t bytes = kernel_result_size(sizes, &B) * sizeof *B.values;
  char *A = malloc(bytes);
  for (size_t n = 0; n < bytes; n++) A[n] = -1;
  if (kernel(sizes, &B, {others} (void *)A) != KERNEL_OK) return 4;
  FILE *file = fopen("A", "wb");
  fwrite(A, 1, bytes, file);
  printf("%s", kernel_schedule(sizes, &B));
  return fclose(file);
}}
"""


class Program:
    def __init__(self, folder, front, subscripts, *flags, compiler="cc", dtype="float32", index="int32"):
        self.folder, self.subscripts, self.dtype, self.index = folder, subscripts, dtype, index
        header = front.emit(folder / "kernel.c", dtype=dtype, index_dtype=index)[1].read_text()
        self.extents = re.search(r"struct { int64_t (.*); }", header)[1].split(", ")
        fields = [*re.findall(r"\*((?:pos|crd)\d)", header), "values"]
        others = "".join(f'slurp("{number}"), ' for number in range(subscripts.count(",")))
        main = MAIN.format(fields=", ".join(f'.{name} = slurp("{name}")' for name in fields), others=others)
        (folder / "main.c").write_text(main)
        command = [compiler, "-Wall", "-Wextra", "-Werror", *flags, "main.c", "kernel.c", "-lm", "-o", "main"]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr[:3000]

    def write(self, B, *others):
        terms = self.subscripts.split("->")[0].split(",")
        shapes = zip(terms, (B, *others), strict=True)
        extents = {i: n for term, x in shapes for i, n in zip(term, x.shape, strict=True)}
        np.int64([extents[index] for index in self.extents]).tofile(self.folder / "sizes")
        for number, level in enumerate(B.levels):
            for part, array in level._asdict().items() if level.crd is not None else ():
                array.astype(self.index).tofile(self.folder / f"{part}{number}")
        for name, array in [("values", B.values), *enumerate(others)]:
            array.astype(self.dtype).tofile(self.folder / str(name))

    def start(self):
        environment = {"OMP_NUM_THREADS": "3"}
        return subprocess.run(["./main"], cwd=self.folder, capture_output=True, text=True, env=environment)

    def check(self, *operands, expected=None, kept=...):
        """Returns the schedule that ran."""
        self.write(*operands)
        done = self.start()
        assert done.returncode == 0, done.stderr
        if expected is None:
            expected = np.einsum(self.subscripts, *map(dense, operands), optimize=True)
        assert_same(np.fromfile(self.folder / "A", self.dtype), expected[kept].ravel().astype(self.dtype))
        return done.stdout


def test_the_dispatcher_follows_the_widths_on_several_threads(tmp_path):
    text = "ij,jk,kl->il"
    program = Program(tmp_path, sa.search(text, {"B": "csr"}), text, "-fopenmp")
    heavy = dense(random_sparse((700, 3000), 0.02))
    heavy[5] = 1
    B, ran = sa.tensor(heavy, "csr"), {}
    for k, l in [(200, 7), (7, 200), (1, 1), (0, 3), (3, 0)]:
        ran[k] = program.check(B, random_dense(3000, k), random_dense(k, l))
    assert "A += BT" in ran[200] and "T += BC" in ran[7]
    program.check(sa.tensor(np.zeros((0, 4)), "csr"), random_dense(4, 3), random_dense(3, 2))

    program.write(B, random_dense(3000, 2), random_dense(2, 2))
    np.full(B.nnz, 3000, np.int32).tofile(tmp_path / "crd1")
    assert program.start().returncode == 3


@pytest.mark.parametrize("number", [1, 5, 7, 8])
def test_published_frontiers_choose_as_in_python(tmp_path, number):
    kernel = KERNELS[number]
    front = sa.search(kernel.subscripts, kernel.formats, "published", kernel.constraints)
    program = Program(tmp_path, front, kernel.subscripts, "-O1", "-fopenmp", dtype="float64", index="int64")
    for width in (3, 40):
        operands = operands_of(kernel, 40, width)
        kept = dense(operands[0]).any(axis=2) if number == 7 else ...
        with pytest.warns(sa.ConstraintWarning):
            assert program.check(*operands, kept=kept) == front.select(*operands).brackets()


def test_a_formula_without_openmp(tmp_path):
    formula = "A(i,j) = B(i,j) * sigmoid(sum(k, C(i,k) * D(j,k)))"
    compiler = "clang" if shutil.which("clang") else "cc"
    program = Program(tmp_path, sa.search(formula, {"B": "dcsr"}), "ij,ik,jk->ij", compiler=compiler)
    B, C, D = sa.tensor(random_sparse((30, 20), 0.1), "dcsr"), random_dense(30, 21), random_dense(20, 21)
    program.check(B, C, D, expected=dense(B) / (1 + np.exp(-C @ D.T)), kept=dense(B) != 0)


def test_names_that_c_reserves_are_changed(tmp_path):
    front = sa.search("I(int) = größe(int,NULL) * sizes(NULL)", {"größe": "csr"}, "published")
    front.emit(tmp_path / "my kernel.c")
    subprocess.run(["cc", "-Werror", "-include", "complex.h", "-c", "my kernel.c"], cwd=tmp_path, check=True)
    assert "int my_kernel(" in (tmp_path / "my kernel.h").read_text()


def test_refusals_write_nothing(tmp_path):
    def published(text, *sparse):
        return sa.search(text, dict.fromkeys(sparse, "csr"), "published")

    plain, path = published("ij,j->i", "B"), tmp_path / "kernel.c"
    for call, message in [
        (lambda: published("ij,jk->ik", "B", "C").emit(path), r"pattern of A\(i,k\)"),
        (lambda: published("ij,ji->i", "B", "C").emit(path), "as it is stored"),
        (lambda: published("ii,i->i", "B").emit(path), "diagonals"),
        (lambda: plain.emit(path, dtype=int), "float32 or float64"),
        (lambda: plain.emit(path, index_dtype="uint8"), "int32 or int64"),
        (lambda: plain.emit(path, name="a b"), "cannot name"),
        (lambda: plain.emit(path, name="real"), "has a use for"),
        (lambda: plain.emit(tmp_path / "main.c"), "has a use for"),
        (lambda: plain.emit(tmp_path / "kernel.h"), "ends in .c"),
        (lambda: plain.emit(tmp_path / "missing" / "kernel.c"), "cannot write"),
    ]:
        with pytest.raises(sa.Error, match=message):
            call()
    assert not list(tmp_path.iterdir())
