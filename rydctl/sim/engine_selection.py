"""Validation of the engine options, and selection of the engine for an array size."""

from rydctl.common.arguments import check_count
from rydctl.common.errors import InputError
from rydctl.sim import memory
from rydctl.sim.engines import DEFAULT_TOLERANCE, VectorEngine, validate_tolerance
from rydctl.sim.fast_engine import FastEngine

ENGINE_NAMES = ("auto", "fast", "mps", "qutip")
# Above these sizes a matrix product state (MPS) is faster than a state vector.
_MAX_NOISELESS_VECTOR_ATOMS = 20  # One evolution serves all shots.
_MAX_NOISY_VECTOR_ATOMS = 17  # Each shot needs its own evolution.
# With a tighter tolerance, "auto" selects a state vector if it fits in memory.
_MIN_AUTO_MPS_TOLERANCE = 1e-3


def validate_engine_options(
    engine_name: str, tolerance: float | None, time_limit_s: float | None = None
) -> None:
    """Raise `InputError` for an unknown engine, or an out-of-range tolerance or time limit."""
    if time_limit_s is not None and not time_limit_s > 0:
        raise InputError(f"time_limit_s is {time_limit_s}. Pass a positive number of seconds.")
    if engine_name not in ENGINE_NAMES:
        raise InputError(f"Unknown engine {engine_name!r}. Use auto, fast, mps or qutip.")
    validate_tolerance(DEFAULT_TOLERANCE if tolerance is None else tolerance)


def should_use_mps(
    engine_name: str, atom_count: int, tolerance: float | None, *, is_noisy: bool
) -> bool:
    """Return whether to simulate `atom_count` atoms with the MPS engine.

    "auto" selects it above `_MAX_NOISELESS_VECTOR_ATOMS` atoms, or above `_MAX_NOISY_VECTOR_ATOMS`
    if `is_noisy`. The exception is an explicit `tolerance` below `_MIN_AUTO_MPS_TOLERANCE`, for
    which "auto" uses a state vector if it fits in memory. Raises `InputError` for an invalid option
    or too many atoms.
    """
    validate_engine_options(engine_name, tolerance)
    check_count("atoms in a simulation", atom_count, 0)
    if engine_name != "auto" or atom_count <= (
        _MAX_NOISY_VECTOR_ATOMS if is_noisy else _MAX_NOISELESS_VECTOR_ATOMS
    ):
        return engine_name == "mps"
    fits_in_memory = memory.SIMULATION_BYTES_PER_STATE << atom_count < memory.get_available_bytes()
    return not (fits_in_memory and tolerance is not None and tolerance < _MIN_AUTO_MPS_TOLERANCE)


def create_vector_engine(engine_name: str, tolerance: float | None = None) -> VectorEngine:
    """Create the QuTiP engine for "qutip", and the fast engine for any other `engine_name`."""
    if engine_name == "qutip":
        from rydctl.sim.qutip_engine import QutipEngine

        return QutipEngine(tolerance or DEFAULT_TOLERANCE)
    return FastEngine(tolerance or DEFAULT_TOLERANCE)
