"""Bayesian fit of a device's errors to recorded shots, and optimal design of probes."""
