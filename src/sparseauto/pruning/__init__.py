"""The search without data: the complete space of schedules, pruned by symbolic costs."""
