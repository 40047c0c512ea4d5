"""Pinned runs: the atoms solve parts of a problem while the other vertices are fixed."""
