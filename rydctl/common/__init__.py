"""Exceptions, validated models, parsing and file I/O shared by all layers."""
