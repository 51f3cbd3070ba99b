"""What the computer offers: vector units, caches, cores and memory."""

from sparseauto.machine.processor import Machine, cpu_signature, host
from sparseauto.machine.resources import available_memory, default_threads

__all__ = ["Machine", "available_memory", "cpu_signature", "default_threads", "host"]
