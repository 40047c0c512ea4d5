"""The command-line interface: parses arguments, calls the public API and prints the result."""
