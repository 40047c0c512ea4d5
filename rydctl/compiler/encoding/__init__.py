"""Encoding of a problem as atom positions and final detunings."""
