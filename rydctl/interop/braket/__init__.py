"""The Braket backend, and conversion to and from analog Hamiltonian simulation (AHS) programs."""
