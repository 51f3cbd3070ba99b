"""Run the examples of one page in turn, as on a fixed machine: `python run_examples.py IN.json OUT.json`.

The input lists each example's language, first line and code. The output lists what each printed.
"""

import io
import json
import shlex
import sys
from contextlib import redirect_stdout
from pathlib import Path
from unittest import mock

from sparseauto import cli
from sparseauto.machine import processor

# Schedules and C follow from these, and the C is right on any processor.
MACHINE = processor.Machine(vector_bytes=32, registers=16, l1=2**15, l2=2**19, l3=2**25)


def run(page, examples, outputs):
    names, screen = {"__name__": "__main__"}, io.StringIO()
    for language, line, code in examples:
        start = screen.tell()
        with redirect_stdout(screen):
            if language == "python":
                exec(compile("\n" * (line - 1) + code, page, "exec"), names)
            else:
                for command in code.replace("\\\n", "").splitlines():
                    assert cli.main(shlex.split(command)[1:]) == 0, command
        outputs.append(screen.getvalue()[start:])


if __name__ == "__main__":
    processor.host.cache_clear()
    with mock.patch.object(processor, "Machine", return_value=MACHINE):
        processor.host()
    printed = []
    try:
        run(*json.loads(Path(sys.argv[1]).read_text()), printed)
    finally:
        Path(sys.argv[2]).write_text(json.dumps(printed))
