"""The Pulser backend, and conversion of devices, sequences and results to and from Pulser."""
