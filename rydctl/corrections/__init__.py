"""The calibration file, and the sequence and readout corrections derived from it."""
