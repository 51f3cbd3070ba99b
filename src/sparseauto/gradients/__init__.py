"""The gradients of a program, as one more program: reverse-mode differentiation of its definitions."""

from sparseauto.gradients.backward import Backward, Derivative, Source, differentiate

__all__ = ["Backward", "Derivative", "Source", "differentiate"]
