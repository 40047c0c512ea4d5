"""Calibration experiment: measure a backend with probes and fit its errors."""
