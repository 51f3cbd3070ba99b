"""The loop IR that stands between a schedule tree and C, and the passes that make it fast."""
