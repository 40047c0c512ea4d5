"""The sections of sim/reproduce_paper.py: one module per table or figure of the paper."""
