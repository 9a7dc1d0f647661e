"""Running tasks: schedulers, the memory budget, progress and files."""
