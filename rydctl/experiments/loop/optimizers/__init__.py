"""Optimisers that tolerate shot noise, with a common ask-and-tell interface."""
