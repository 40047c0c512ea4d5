"""`simulate`: the dry run that computes a sequence's final distribution and its metrics."""

from dataclasses import replace
from typing import Protocol

import numpy as np

from rydctl.common.arguments import validate_argument_types
from rydctl.common.errors import InputError, emit_warning
from rydctl.common.files import PathLike
from rydctl.common.messages import format_excerpt
from rydctl.common.progress import ProgressCallback, add_duration_estimate, discard_progress
from rydctl.sequences.backend import check_job
from rydctl.sequences.device import Device
from rydctl.sequences.sequence import Sequence
from rydctl.sequences.shots import Shots
from rydctl.sim.draws import (
    create_rng,
    has_shot_to_shot_noise,
    resolve_lab,
    sample_postselected_draws,
)
from rydctl.sim.dry_run_mps import simulate_mps
from rydctl.sim.dry_run_result import Simulation
from rydctl.sim.dry_run_vector import simulate_state_vector
from rydctl.sim.engine_selection import (
    create_vector_engine,
    should_use_mps,
    validate_engine_options,
)
from rydctl.sim.engines import DEFAULT_NOISE_DRAW_COUNT, Distribution
from rydctl.sim.lab import Lab, to_lab
from rydctl.sim.sampling import MAX_POOL_DRAW_COUNT
from rydctl.sim.simulator import Simulator

_DEFAULT_MPS_TOLERANCE = 0.01  # Target absolute error of each atom's excitation probability.


class Corrections(Protocol):
    """The subset of the `Calibration` interface that `simulate` uses."""

    def check(self, device: Device, sequence: Sequence) -> None: ...
    def correct(self, sequence: Sequence) -> Sequence: ...
    def reread(self, shots: Shots, sequence: Sequence) -> Shots: ...
    def measured_lab(self) -> Lab: ...


@validate_argument_types
def simulate(
    sequence: Sequence,
    *,
    engine: str = "auto",
    lab: Lab | PathLike | None = None,
    calibration: Corrections | None = None,
    shots: int | None = None,
    noise_draws: int | None = None,
    tolerance: float | None = None,
    seed: int | None = None,
    progress: ProgressCallback = discard_progress,
    time_limit_s: float | None = None,
) -> Simulation:
    """Simulate a sequence on an ideal device, or with the error model of a lab.

    Args:
        sequence: the `Sequence` to simulate.
        engine: "fast", "qutip", "mps", or by default "auto", which selects "fast" for up to 20
            atoms (17 with noise), or for a tolerance below 1e-3 if it fits in memory, and "mps"
            otherwise.
        lab: a lab file or a `Lab`. By default the device has no errors.
        calibration: a `Calibration`. The corrected sequence is simulated with the errors of `lab`,
            or with the measured errors if `lab` is None. By default, none.
        shots: the number of shots to sample in addition, including empty sites and camera noise. By
            default, none.
        noise_draws: the number of noise realisations to average; by default 100, or 64 for "mps".
        tolerance: for a state vector, the total variation distance of each evolution, by default
            1e-4. For "mps", the error of each atom's excitation probability, by default 0.01.
        seed: makes the noise realisations and the shots reproducible. By default they differ
            between calls.
        progress: a callback that receives the stage name, the completed work and the total work. By
            default progress is not reported.
        time_limit_s: the wall-clock limit in seconds for "mps", which stops increasing the bond
            dimension so as to finish within it; the result reports the accuracy reached. The two
            smallest bond dimensions always run, even beyond the limit. By default the budget is an
            operation count, so that results do not depend on machine load. It corresponds to about
            20 s for up to 50 atoms, and up to 400 s for 256.

    Returns:
        A `Simulation`.

    Raises:
        InputError: if the lab's device cannot run the sequence, or there is insufficient memory. If
            "mps" does not reach an explicit `tolerance`, a warning is emitted instead.

    Example:
        >>> import networkx as nx, rydctl
        >>> sequence = rydctl.compile_problem(nx.path_graph(3), "mis", optimizer="none")
        >>> list(rydctl.simulate(sequence).likeliest(1))
        ['101']
    """
    rng = create_rng(seed)
    validate_engine_options(engine, tolerance, time_limit_s)
    if isinstance(calibration, str) or hasattr(calibration, "__fspath__"):
        raise InputError(
            f"calibration is a path, {format_excerpt(str(calibration))}, but must be a "
            "Calibration. Load the file with Calibration.load."
        )
    if calibration is not None:
        lab = calibration.measured_lab() if lab is None else to_lab(lab)
        calibration.check(lab.device, sequence)
        sequence = calibration.correct(sequence)
    lab = resolve_lab(sequence, lab)
    if shots is not None:
        check_job(sequence, shots, lab.device)
    use_mps = should_use_mps(
        engine, sequence.size, tolerance, is_noisy=has_shot_to_shot_noise(lab, lab.readout.loss)
    )
    draw_count = (
        (MAX_POOL_DRAW_COUNT if use_mps else DEFAULT_NOISE_DRAW_COUNT)
        if noise_draws is None
        else noise_draws
    )
    draws = sample_postselected_draws(
        sequence, lab, draw_count, rng, loss_probability=lab.readout.loss, stratified=use_mps
    )
    if use_mps:
        result = simulate_mps(
            sequence, lab, draws, tolerance or _DEFAULT_MPS_TOLERANCE, time_limit_s, rng, progress
        )
    else:
        vector_engine = create_vector_engine(engine, tolerance)
        vector_engine.check_available_memory(sequence.size, extra_table_count=2)
        result = simulate_state_vector(
            sequence, lab, vector_engine, draws, add_duration_estimate(progress)
        )
        result = replace(result, engine="fast" if engine == "auto" else engine)
    if tolerance is not None and not result.converged:
        emit_warning(
            f"The estimated excitation error is {result.excitation_error:.2g} "
            f"(tolerance {tolerance:g}). Increase --time-limit-s (time_limit_s in Python)."
        )
    if not shots:
        return result
    if result.noise_draws == 1 and not (use_mps or lab.readout.empty or lab.camera):
        assert result.probabilities is not None
        bits = Distribution(result.probabilities).sample_bitstrings(rng.random(shots))
        return replace(result, shots=Shots(bits, np.ones(bits.shape, dtype=np.bool_)))
    simulator = Simulator(lab=lab, engine=result.engine, tolerance=tolerance)
    progress = add_duration_estimate(progress)
    sampled_shots = simulator.run(sequence, shots, seed=int(rng.integers(2**63)), progress=progress)
    return replace(
        result, shots=calibration.reread(sampled_shots, sequence) if calibration else sampled_shots
    )
