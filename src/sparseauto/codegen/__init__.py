"""Prints the loop IR as C, with the types, functions and helpers that it uses."""
