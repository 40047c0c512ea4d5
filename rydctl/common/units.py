"""Unit suffixes of keys, and conversion factors between units."""

import math

RAD_PER_US_PER_MHZ = 2 * math.pi  # Converts an ordinary frequency to an angular frequency.

UNITS_BY_SUFFIX = {
    "ghz_um6": ("GHz·µm⁶", {"MHz·µm⁶": 1e-3, "rad/µs·µm⁶": 1e-3 / math.tau, "Hz·µm⁶": 1e-9,
                            "THz·µm⁶": 1e3, "rad/s·m⁶": 1e27 / math.tau}),
    "mhz_per_us": ("MHz/µs", {"Hz/s": 1e-12, "Hz/µs": 1e-6, "MHz/ns": 1e3}),
    "mhz_per_um": ("MHz/µm", {"kHz/µm": 1e-3, "Hz/m": 1e-12}),
    "per_us": ("1/µs", {"1/s": 1e-6, "1/ms": 1e-3}),
    "mhz": ("MHz", {"Hz": 1e-6, "kHz": 1e-3, "GHz": 1e3}),
    "us": ("µs", {"seconds": 1e6, "ms": 1e3, "ns": 1e-3}),
    "ns": ("ns", {"seconds": 1e9, "µs": 1e3}),
    "um": ("µm", {"metres": 1e6, "mm": 1e3, "nm": 1e-3}),
    "nm": ("nm", {"metres": 1e9, "µm": 1e3}),
    "mm": ("mm", {"metres": 1e3, "µm": 1e-3}),
}  # fmt: skip
"""By key suffix: the unit, and conversion factors from commonly confused units.

A suffix precedes any shorter one with which it ends, because the first match applies.
"""


def get_unit_suffix(key: str) -> str | None:
    """Return the first suffix of `UNITS_BY_SUFFIX` with which `key` ends, or None."""
    return next((suffix for suffix in UNITS_BY_SUFFIX if key.endswith(f"_{suffix}")), None)
