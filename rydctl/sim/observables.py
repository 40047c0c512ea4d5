"""Time-resolved observables: E(t), F(t), excitations, populations and the spectrum."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import scipy

from rydctl.common.arguments import check_count, validate_argument_types
from rydctl.common.arrays import Floats
from rydctl.common.bits import tabulate_quadratic_form
from rydctl.common.display import SummaryReprMixin, format_count
from rydctl.common.errors import InputError
from rydctl.common.files import PathLike
from rydctl.common.messages import format_excerpt
from rydctl.common.progress import ProgressCallback, add_duration_estimate, discard_progress
from rydctl.sequences.sequence import Sequence
from rydctl.sim.distortion import build_distorted_hamiltonian, build_static_distortion
from rydctl.sim.distribution_metrics import (
    DistributionGrader,
    compute_excitations,
    find_most_probable_bitstrings,
)
from rydctl.sim.draws import (
    NoiseDraw,
    compute_mean_and_std,
    create_rng,
    has_shot_to_shot_noise,
    map_draws,
    resolve_lab,
    sample_postselected_draws,
)
from rydctl.sim.engine_selection import create_vector_engine, should_use_mps
from rydctl.sim.engines import DEFAULT_NOISE_DRAW_COUNT, VectorEngine
from rydctl.sim.fast_engine import FastEngine
from rydctl.sim.hamiltonian import Hamiltonian
from rydctl.sim.lab import Lab
from rydctl.sim.mps.engine import MpsEngine
from rydctl.sim.mps.state import compute_excitations_and_energy
from rydctl.sim.quantum_jumps import iter_trajectory_states
from rydctl.sim.sampling import MIN_POOL_DRAW_COUNT

MAX_SPECTRUM_ATOMS = 12  # The spectrum diagonalises a dense 2^N × 2^N matrix at each time.
# Total variation distance of the coarse evolution that only selects the default bitstrings.
_BITSTRING_SELECTION_TOLERANCE = 1e-2


@dataclass(frozen=True, eq=False, repr=False)
class Observables(SummaryReprMixin):
    """The result of `observe`: noise-averaged values without vacancies or detection errors.

    Attributes:
        times_us: the sample times of all other arrays, in µs.
        energy, ratio, fidelity: E(t), R(t) and F(t), or None if the sequence has no problem.
        energy_spread, fidelity_spread: the standard deviations of E(t) and F(t) over the noise
            realisations.
        excitations: each atom's Rydberg population, shaped (times, atoms).
        populations: the probability at each time of the selected atom bitstrings.
        spectrum_mhz: the lowest eigenvalues of H(t) in MHz, with static errors only, shaped (times,
            levels).
        level_populations: the population of each level. For degenerate levels, only the sum is well
            defined.
        noise_draws: the number of noise realisations averaged.
        engine: the engine used. "mps" computes only E and the excitations, at bond dimension 16 and
            without an error estimate; `simulate` provides one.
    """

    times_us: Floats
    energy: Floats | None
    ratio: Floats | None
    fidelity: Floats | None
    energy_spread: Floats | None
    fidelity_spread: Floats | None
    excitations: Floats
    populations: dict[str, Floats]
    spectrum_mhz: Floats | None
    level_populations: Floats | None
    noise_draws: int
    engine: str = "fast"

    def _get_summary_fields(self) -> dict[str, object]:
        dimensions = dict(zip(("times", "atoms"), self.excitations.shape, strict=True))
        return dimensions | {"engine": self.engine, "noise_draws": self.noise_draws}


@validate_argument_types
def observe(
    sequence: Sequence,
    *,
    points: int = 101,
    bitstrings: Iterable[str] | None = None,
    levels: int = 0,
    engine: str = "auto",
    lab: Lab | PathLike | None = None,
    noise_draws: int | None = None,
    tolerance: float | None = None,
    seed: int | None = None,
    progress: ProgressCallback = discard_progress,
) -> Observables:
    """Compute observables over the duration of a sequence, with all sites filled.

    Args:
        sequence: the `Sequence` to simulate.
        points: the number of evenly spaced sample times, by default 101.
        bitstrings: the bitstrings whose populations are recorded. By default, the all-ground state
            and the eight most probable final bitstrings.
        levels: the number of lowest eigenvalues to compute, for up to 12 atoms. The default is 0.
        engine: "fast", "qutip", "mps", or by default "auto", as in `simulate`. With `bitstrings`,
            "auto" always selects "fast".
        lab: a lab file or a `Lab`. By default the device has no errors.
        noise_draws: the number of noise realisations to average; by default 100, or 8 for "mps".
        tolerance: the total variation distance of a state-vector evolution, by default 1e-4.
        seed: makes the noise realisations reproducible. By default they differ between calls.
        progress: a callback that receives the stage name, the completed work and the total work. By
            default progress is not reported.

    Returns:
        The `Observables`, for `plot_evolution`, `plot_populations` and `plot_spectrum`.

    Raises:
        InputError: if there is insufficient memory, or `levels` or `bitstrings` is used with "mps".
    """
    atom_count = sequence.size
    lab = resolve_lab(sequence, lab)
    _validate_options(atom_count, points, levels)
    progress = add_duration_estimate(progress)
    use_mps = should_use_mps(
        engine, atom_count, tolerance, is_noisy=has_shot_to_shot_noise(lab, 0.0)
    )
    use_mps = use_mps and not (engine == "auto" and bitstrings is not None)
    draw_count = (
        (MIN_POOL_DRAW_COUNT if use_mps else DEFAULT_NOISE_DRAW_COUNT)
        if noise_draws is None
        else noise_draws
    )
    draws = sample_postselected_draws(
        sequence, lab, draw_count, create_rng(seed), loss_probability=0.0
    )
    if use_mps:
        if levels or bitstrings is not None:
            raise InputError(
                'The "mps" engine does not support levels or bitstrings. Omit them, or use "fast" '
                f"as `engine`. Here levels is {levels} and bitstrings is "
                f"{format_excerpt(bitstrings)}."
            )
        return _compute_mps_observables(sequence, draws, points, progress)
    vector_engine = create_vector_engine(engine, tolerance)
    vector_engine.check_available_memory(atom_count, extra_table_count=6 + points * levels)
    static_hamiltonian = build_distorted_hamiltonian(
        draws[0].sequence_arrays, build_static_distortion(lab, sequence)
    )
    if bitstrings is None:
        bitstrings = [
            "0" * atom_count,
            *find_most_probable_bitstrings(
                FastEngine(_BITSTRING_SELECTION_TOLERANCE).compute_probabilities(static_hamiltonian)
            ),
        ]
    bitstring_indices = {bits: _parse_bitstring_index(bits, atom_count) for bits in bitstrings}
    times_us = np.linspace(0.0, static_hamiltonian.times_us[-1], points)
    grader = DistributionGrader(sequence)
    spectrum, eigenstates = _compute_spectrum(static_hamiltonian, times_us, levels, progress)

    def compute_time_series(planned_engine: VectorEngine, draw: NoiseDraw) -> Floats:
        """Return one row per time: [E, R, F, *excitations, *level populations, *populations]."""
        rows = []
        states = iter_trajectory_states(
            planned_engine.evolve_state, draw.build_hamiltonian(), draw.jumps, times_us
        )
        for state, basis in zip(states, eigenstates, strict=True):
            probabilities = np.abs(state) ** 2
            populations = probabilities[list(bitstring_indices.values())]
            level_populations = np.abs(state @ basis) ** 2
            rows.append(
                np.r_[
                    grader(probabilities),
                    compute_excitations(probabilities),
                    level_populations,
                    populations,
                ]
            )
        return np.array(rows)

    mean, std = compute_mean_and_std(
        list(map_draws(vector_engine, draws, compute_time_series, progress))
    )
    has_problem = sequence.problem is not None
    return Observables(
        times_us=times_us,
        energy=mean[:, 0] if has_problem else None,
        ratio=mean[:, 1] if has_problem else None,
        fidelity=mean[:, 2] if has_problem else None,
        energy_spread=std[:, 0] if has_problem else None,
        fidelity_spread=std[:, 2] if has_problem else None,
        excitations=mean[:, 3 : 3 + atom_count],
        populations=dict(zip(bitstring_indices, mean.T[3 + atom_count + levels :], strict=True)),
        spectrum_mhz=spectrum if levels else None,
        level_populations=mean[:, 3 + atom_count : 3 + atom_count + levels] if levels else None,
        noise_draws=sum(len(draw.shot_indices) for draw in draws),
        engine="fast" if engine == "auto" else engine,
    )


def _compute_mps_observables(
    sequence: Sequence, draws: list[NoiseDraw], point_count: int, progress: ProgressCallback
) -> Observables:
    """Compute E(t) and the excitations with the MPS engine, interpolated to `point_count` times."""
    times_us = np.linspace(0.0, draws[0].build_hamiltonian().times_us[-1], point_count)
    problem = sequence.problem
    ground_bits = np.zeros(sequence.size)
    initial_row = np.append(
        ground_bits, problem.energy(sequence.decode(ground_bits)) if problem else np.nan
    )

    def compute_time_series(engine: MpsEngine, draw: NoiseDraw) -> Floats:
        rows = {0.0: initial_row}
        for time_us, state in engine.iter_states(
            draw.build_hamiltonian(), draw.jumps, point_count - 1
        ):
            rows[time_us] = compute_excitations_and_energy(sequence, state, draw.atom_indices)
            progress("Evolving", time_us, times_us[-1])
        return np.array(
            [np.interp(times_us, list(rows), column) for column in np.array([*rows.values()]).T]
        ).T

    mean, std = compute_mean_and_std(list(map_draws(MpsEngine(), draws, compute_time_series)))
    energy, energy_std = (mean[:, -1], std[:, -1]) if problem else (None, None)
    series = (energy, None, None, energy_std, None, mean[:, :-1])
    return Observables(
        times_us, *series, {}, None, None, sum(len(draw.shot_indices) for draw in draws), "mps"
    )


def _validate_options(atom_count: int, point_count: int, level_count: int) -> None:
    """Raise `InputError` if the `points` or `levels` argument of `observe` is out of range."""
    check_count("points", point_count, 2)
    check_count("levels", level_count, 0)
    if level_count > 1 << atom_count:
        raise InputError(
            f"levels is {level_count}. For {format_count(atom_count, 'atom')}, pass a value from "
            f"0 to 2^{atom_count}."
        )
    if level_count and atom_count > MAX_SPECTRUM_ATOMS:
        raise InputError(
            f"The spectrum is limited to {MAX_SPECTRUM_ATOMS} atoms, but the sequence has "
            f"{atom_count}. Omit `levels`."
        )


def _parse_bitstring_index(bitstring: str, atom_count: int) -> int:
    """Validate `bitstring` and return its basis-state index."""
    if (
        not isinstance(bitstring, str)
        or len(bitstring) != atom_count
        or set(bitstring) - {"0", "1"}
    ):
        raise InputError(
            f"Invalid bitstring {format_excerpt(bitstring)}. Pass bitstrings as a list of strings, "
            f"each of {format_count(atom_count, 'character')} 0 or 1."
        )
    return int(bitstring, 2)


def _compute_spectrum(
    hamiltonian: Hamiltonian, times_us: Floats, level_count: int, progress: ProgressCallback
) -> tuple[Floats, Floats]:
    """Return the lowest `level_count` eigenvalues in MHz and their eigenvectors at each time.

    The shapes are (times, levels) and (times, 2^N, levels). The solver is dense, because iterative
    solvers miss degenerate levels, which Max-Cut always has.
    """
    spectrum = np.empty((len(times_us), level_count))
    eigenstates = np.empty((len(times_us), 1 << hamiltonian.atom_count, level_count))
    if not level_count:
        return spectrum, eigenstates
    basis_indices = np.arange(1 << hamiltonian.atom_count)
    matrix = np.zeros((len(basis_indices), len(basis_indices)))
    for row, time_us in enumerate(times_us):
        detunings = np.array(
            [
                np.interp(time_us, hamiltonian.times_us, waveform)
                for waveform in hamiltonian.detunings_mhz.T
            ]
        )
        matrix[basis_indices, basis_indices] = tabulate_quadratic_form(
            -detunings, hamiltonian.interactions_mhz
        )
        for bit in range(hamiltonian.atom_count):
            matrix[basis_indices, basis_indices ^ (1 << bit)] = (
                np.interp(time_us, hamiltonian.times_us, hamiltonian.rabi_mhz)
                / 2
                * hamiltonian.effective_rabi_gains[-1 - bit]
            )
        spectrum[row], eigenstates[row] = scipy.linalg.eigh(
            matrix, subset_by_index=(0, level_count - 1)
        )
        progress("Spectrum", row + 1, len(times_us))
    return spectrum, eigenstates
