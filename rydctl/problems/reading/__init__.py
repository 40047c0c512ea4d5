"""Readers for graph and QUBO file formats."""
