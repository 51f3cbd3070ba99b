"""Emitted C, compiled into a program of its own and judged by NumPy."""

import re
import subprocess

import numpy as np
from oracle import assert_same, dense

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
    def __init__(
        self, folder, front, subscripts, *flags, compiler="cc", dtype="float32", index="int32", emulator=()
    ):
        self.command = [*emulator, "./main"]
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
        return subprocess.run(self.command, cwd=self.folder, capture_output=True, text=True, env=environment)

    def check(self, *operands, expected=None, kept=...):
        """Returns the schedule that ran."""
        self.write(*operands)
        done = self.start()
        assert done.returncode == 0, done.stderr
        if expected is None:
            expected = np.einsum(self.subscripts, *map(dense, operands), optimize=True)
        assert_same(np.fromfile(self.folder / "A", self.dtype), expected[kept].ravel().astype(self.dtype))
        return done.stdout
