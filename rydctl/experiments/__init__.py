"""Experiments, each implemented as a plan: a generator that yields jobs and receives shots."""
