"""End-to-end workflows built on the lower layers: solving, scans, sweeps, imports and views."""
