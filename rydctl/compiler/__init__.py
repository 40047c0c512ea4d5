"""Compilation of a problem into a sequence."""
