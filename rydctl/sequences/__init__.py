"""Devices, protocols, the hardware-agnostic `Sequence`, `Shots` and the `Backend` interface."""
