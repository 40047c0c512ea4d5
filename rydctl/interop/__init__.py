"""Interoperability with Pulser and Braket, and export of waveform tables and SLM masks."""
