"""Embeddings for graphs with no direct layout: pinned parts, and wires."""
