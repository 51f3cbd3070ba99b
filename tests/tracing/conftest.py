import pytest

from sparseauto.tracing import savings, trace


@pytest.fixture
def always_fused(monkeypatch):
    """Compile every program, however small its arrays are."""
    monkeypatch.setattr(savings, "objection", lambda *arguments: None)
    trace._programs.cache_clear()
    yield
    trace._programs.cache_clear()
