"""Graphs and QUBOs: readers, costs, exact optima, hardness and classical baselines."""
