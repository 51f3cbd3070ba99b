"""The choice of a schedule for concrete operands: a direct plan, a search that improves on it, and costs."""

from sparseauto.scheduler.choice import choose

__all__ = ["choose"]
