"""How a graph runs: memory budget, threads, scratch space, scheduler and progress."""
