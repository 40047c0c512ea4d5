"""Pulse optimisation on a simulation."""
