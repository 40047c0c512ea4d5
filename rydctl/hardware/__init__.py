"""Hardware support: the driver interface, fluorescence readout and SLM masks."""
