import pytest

import sparseauto as sa
from sparseauto.files import parser


@pytest.fixture(autouse=True)
def compiled_for_small_files_too(monkeypatch):
    monkeypatch.setattr(parser, "_SMALL_FILE", 0)


@pytest.fixture
def read(tmp_path):
    def read(name, content, **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return sa.read(tmp_path / name, **options)

    return read
