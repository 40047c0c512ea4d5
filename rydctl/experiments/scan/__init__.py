"""Scans of one or two sequence parameters, executed on a backend in shuffled order."""
