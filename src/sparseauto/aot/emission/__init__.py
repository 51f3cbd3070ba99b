"""A frontier as one C file and its header, for programs without Python."""
