"""Simulation engines, noise models and the virtual lab."""
