"""Low-cost noisy dry runs for summaries and reports."""

from rydctl.common.progress import ProgressCallback, discard_progress
from rydctl.sequences.imperfections import Noise, StaticErrors
from rydctl.sequences.sequence import Sequence
from rydctl.sim.dry_run_result import Simulation
from rydctl.sim.lab import Lab
from rydctl.sim.simulation import simulate

# A preview runs without being requested, so its size is limited to keep it to seconds.
MAX_PREVIEW_ATOMS = 18
# Each further atom doubles the cost of an evolution, and so halves the number of draws.
_MAX_FULL_DRAW_COUNT_ATOMS = 12
_MIN_DRAW_COUNT = 16  # Bounds the standard error of the mean for the largest previews.
# The residual static errors assumed for a well-calibrated apparatus.
_NOMINAL_STATIC_ERRORS = StaticErrors(
    rabi_scale=0.98, detuning_offset_mhz=0.05, light_shift_spread=0.02
)
# The shot-to-shot noise assumed for the same apparatus, excluding detection errors.
_NOMINAL_NOISE = Noise(rabi_fraction=0.03, detuning_jitter_mhz=0.05, position_jitter_um=0.1)


def simulate_typical_lab(sequence: Sequence, max_draw_count: int) -> Simulation:
    """Run a preview with the device's `typical` errors, or with nominal errors if it has none."""
    device = sequence.device
    if device.typical:
        lab = Lab.typical_of(device)
    else:
        lab = Lab(device=device, errors=_NOMINAL_STATIC_ERRORS, noise=_NOMINAL_NOISE)
    return simulate_preview(sequence, lab, max_draw_count, discard_progress)


def simulate_preview(
    sequence: Sequence, lab: Lab, max_draw_count: int, progress: ProgressCallback
) -> Simulation:
    """Simulate with the fast engine, a fixed seed and a tolerance of 0.01.

    `max_draw_count` is halved for each atom above `_MAX_FULL_DRAW_COUNT_ATOMS`, and then raised to
    at least `_MIN_DRAW_COUNT`.
    """
    draw_count = max(
        max_draw_count >> max(sequence.size - _MAX_FULL_DRAW_COUNT_ATOMS, 0), _MIN_DRAW_COUNT
    )
    return simulate(
        sequence,
        lab=lab,
        engine="fast",
        noise_draws=draw_count,
        tolerance=1e-2,
        seed=0,
        progress=progress,
    )
