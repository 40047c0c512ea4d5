"""The report's dry run: the executed sequence simulated on the best available device model."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from rydctl.common.arrays import Floats
from rydctl.common.errors import RydctlError, RydctlWarning
from rydctl.common.progress import ProgressCallback, discard_progress
from rydctl.execution.run import Run
from rydctl.report.calibration_description import find_significant_errors
from rydctl.report.description import Description, TableRows, extract_metric
from rydctl.report.panels import (
    FULL_WIDTH_SIZE_INCHES,
    HALF_WIDTH_SIZE_INCHES,
    Panel,
    build_pulses_panel,
)
from rydctl.report.site_panels import (
    ColorScale,
    SiteMapBuilder,
    describe_data_source,
    estimate_binomial_proportion,
    estimate_column_proportions,
    plot_agreement,
    select_loaded_bits,
)
from rydctl.report.time_plots import plot_evolution, plot_populations, plot_spectrum
from rydctl.sequences.imperfections import Noise
from rydctl.sequences.sequence import Sequence
from rydctl.sim.dry_run_preview import MAX_PREVIEW_ATOMS, simulate_preview
from rydctl.sim.dry_run_result import Simulation
from rydctl.sim.lab import Lab
from rydctl.sim.observables import Observables, observe
from rydctl.sim.simulation import simulate

# Every `solve` writes a report, so these five limits keep its simulations to seconds.
_MAX_DIAGONALIZED_ATOM_COUNT = 8  # Larger arrays get no spectrum.
_MAX_DEFAULT_SIMULATED_ATOM_COUNT = 40  # Larger arrays are simulated only with --dry-run.
_MAX_SPECTRUM_LEVEL_COUNT = 12  # Lowest eigenvalues of H(t) that are plotted.
_TIME_POINT_COUNT = 71  # Samples of the time evolution.
_MAX_NOISE_DRAW_COUNT = 48  # Noise realisations averaged in the prediction.
# Most frequent bitstrings that are compared with the prediction; each adds a table row.
_MAX_COMPARED_BITSTRING_COUNT = 8
_SIMULATED_DATA_SOURCE = "simulation"
COMPARISON_TITLE = "Measurement and simulation"


@dataclass(frozen=True)
class DryRun:
    """Lazily computed simulations of `sequence` on one device model.

    Attributes:
        lab: the error model, or None for an ideal device.
        device_description: the name of that model in captions.
        is_requested: whether the user passed --dry-run, which permits simulations of minutes.
        progress: receives the progress of the simulations.
    """

    sequence: Sequence
    lab: Lab | None = None
    device_description: str = "an ideal device"
    is_requested: bool = False
    progress: ProgressCallback = discard_progress

    @cached_property
    def time_evolution(self) -> Observables | str:
        """The observables over time, simulated without noise or detection errors.

        If they are unavailable, the value is a message that gives the reason. Above
        `_MAX_DEFAULT_SIMULATED_ATOM_COUNT` atoms, they are computed only if `is_requested`.
        """
        atom_count = self.sequence.size
        if atom_count > _MAX_DEFAULT_SIMULATED_ATOM_COUNT and not self.is_requested:
            return f"Simulating {atom_count} atoms may take minutes. Use `rydctl report --dry-run`."
        try:
            return observe(
                self.sequence,
                points=_TIME_POINT_COUNT,
                levels=min(_MAX_SPECTRUM_LEVEL_COUNT, 2**atom_count)
                if atom_count <= _MAX_DIAGONALIZED_ATOM_COUNT
                else 0,
                engine="fast" if atom_count <= MAX_PREVIEW_ATOMS else "mps",
                lab=self.lab and self.lab.replace(noise=Noise()),
                tolerance=1e-3,
                progress=self.progress,
            )
        except RydctlError as error:
            return str(error)

    @cached_property
    def noisy_simulation(self) -> Simulation | None:
        """The simulation with noise and detection errors.

        It is None above `MAX_PREVIEW_ATOMS` atoms, unless `is_requested`.
        """
        if self.sequence.size <= MAX_PREVIEW_ATOMS:
            lab = self.lab or Lab(device=self.sequence.device)
            return simulate_preview(self.sequence, lab, _MAX_NOISE_DRAW_COUNT, self.progress)
        if self.is_requested:
            return simulate(self.sequence, lab=self.lab, seed=0, progress=self.progress)
        return None

    def predict_excitations(self) -> tuple[Floats, Floats]:
        """Return each atom's predicted probability of reading 1, and its standard error.

        Both arrays are shaped (atoms,). If `noisy_simulation` is None, apply the detection errors
        to `time_evolution` instead, and return standard errors of 0.

        Raises:
            RydctlError: if neither simulation is available.
        """
        if (simulation := self.noisy_simulation) is not None:
            return simulation.excitations, simulation.excitation_errors
        if isinstance(self.time_evolution, str):
            raise RydctlError(self.time_evolution)
        lab = self.lab or Lab(device=self.sequence.device)
        populations = self.time_evolution.excitations[-1]
        false_rydberg, false_ground = lab.detection_errors(np.array(self.sequence.positions_um))
        return false_rydberg + (1 - false_rydberg - false_ground) * populations, np.zeros(
            len(populations)
        )


def get_executed_sequence(run: Run) -> Sequence:
    """Return the sequence as sent to the device, including any calibration's corrections."""
    if (calibration := run.settings.calibration) is None:
        return run.sequence
    # The run has already emitted these warnings.
    with warnings.catch_warnings(action="ignore", category=RydctlWarning):
        return calibration.correct(run.sequence)


def _get_significant_fitted_lab(run: Run) -> Lab | None:
    """Return the fitted `Lab` if `run` improved the sequence or found a significant error.

    Otherwise return None. An insignificant fit consists of shot noise, which would distort the
    simulation of a sequence with a small spectral gap.
    """
    if (result := run.result) and (
        result.improved or find_significant_errors(result.fitted_errors or {})
    ):
        return result.fitted_lab
    return None


def build_fitted_error_panels(run: Run, interim_lab: Lab | None = None) -> list[Panel]:
    """Return site maps of the errors fitted in `run`, or of `interim_lab` if it is unfinished.

    If no error is significant and the sequence was not improved, return one panel without a plot.
    If there is no fit, return [].
    """
    if (lab := _get_significant_fitted_lab(run) if run.finished else interim_lab) is not None:
        return list(
            SiteMapBuilder.from_sequence(run.start, "fitted to the probes").build_error_panels(lab)
        )
    reason = "Not plotted: no fitted error is significant relative to shot noise."
    return [Panel("fitted", "Site maps", reason)] if run.result and run.result.fitted_lab else []


def create_dry_run(run: Run, is_requested: bool, progress: ProgressCallback) -> DryRun:
    """Return a `DryRun` of `run`, with the most specific device model that is available.

    The models, in order of preference, are a significant fit, the simulated lab, the calibration,
    the device's typical errors and an ideal device. A corrected sequence is never simulated on an
    ideal device, because it compensates errors which that model lacks.
    """
    sequence = get_executed_sequence(run)
    lab = run.settings.lab
    calibration = run.settings.calibration
    result = run.result
    device_description = "an ideal device"
    if (fitted_lab := _get_significant_fitted_lab(run)) is not None:
        # The fit describes the errors that remain after any calibration's corrections.
        sequence = run.sequence
        lab = fitted_lab
        device_description = "the fitted device model (fit uncertainty excluded)"
    elif lab is not None:
        device_description = "the simulated lab" + (
            " (optics and camera excluded)" if lab.optics or lab.camera else ""
        )
        lab = lab.replace(optics=None, camera=None)
    elif result and result.fitted_errors and result.improved:  # Earlier releases stored no lab.
        sequence = run.start
        device_description = "an ideal device with the initial sequence (the correction's target)"
    elif calibration is not None:
        lab = calibration.measured_lab()
        device_description = "the calibrated device"
    elif sequence.device.typical is not None and not run.is_idealised:
        lab = Lab.typical_of(sequence.device)
        device_description = f"a typical {sequence.device.name}"
    return DryRun(sequence, lab, device_description, is_requested, progress)


def build_dynamics_panels(executed_sequence: Sequence, dry_run: DryRun) -> Iterator[Panel]:
    """Yield the panels of the pulses and of the simulated E(t), populations and spectrum."""
    atom_count = executed_sequence.size
    observables = dry_run.time_evolution
    yield build_pulses_panel(
        executed_sequence,
        HALF_WIDTH_SIZE_INCHES
        if atom_count <= _MAX_DIAGONALIZED_ATOM_COUNT
        else FULL_WIDTH_SIZE_INCHES,
    )
    if isinstance(observables, str):
        yield Panel(
            "evolution", "E(t), F(t), populations and spectrum", f"Not plotted. {observables}"
        )
        return
    model_caption = (
        f"Simulated on {dry_run.device_description}. "
        "Unlike the raw metrics, this excludes noise and SPAM errors."
    )
    if observables.engine == "mps":
        model_caption += " Approximated by a matrix product state of bond dimension 16."
    if observables.energy is not None:
        title = "Energy"
        caption = model_caption
        if observables.fidelity is not None:
            title += " and fidelity"
            caption += (
                " F is the probability of an optimal bitstring; R is the approximation ratio."
            )
        yield Panel(
            "evolution",
            title,
            caption,
            _SIMULATED_DATA_SOURCE,
            partial(plot_evolution, observables),
        )
    bitstring_caption = "The initial state and the most probable final states. Bit 1 is Rydberg."
    caption = (
        bitstring_caption
        if observables.populations
        else f"Rydberg population of each atom. {model_caption}"
    )
    yield Panel(
        "populations",
        "Populations",
        caption,
        _SIMULATED_DATA_SOURCE,
        partial(plot_populations, observables),
    )
    if observables.spectrum_mhz is not None:
        caption = f"The lowest {observables.spectrum_mhz.shape[1]} levels of H(t)."
        yield Panel(
            "spectrum",
            "Spectrum",
            caption,
            _SIMULATED_DATA_SOURCE,
            partial(plot_spectrum, observables),
        )
    else:
        reason = (
            f"{atom_count} atoms exceed the diagonalisation limit of {_MAX_DIAGONALIZED_ATOM_COUNT}"
        )
        yield Panel("spectrum", "Spectrum", f"Not plotted: {reason}.")


def build_dry_run_comparison_panels(
    run: Run, dry_run: DryRun, description: Description
) -> Iterator[Panel]:
    """Yield panels that compare the final shots with `dry_run`, and add a table to `description`.

    For a pinned run, only the final subproblem is compared. Nothing is yielded if no final shot has
    a filled site. The table is added while the generator is consumed, and only if at least one shot
    passes post-selection.
    """
    shots = run.final_shots()
    data_source = f"{describe_data_source(run)} and model prediction"
    if not shots.filled.any():
        return
    dry_runs = {"predicted": dry_run}
    if dry_run.lab is not None and run.sequence.size <= MAX_PREVIEW_ATOMS and run.pinning is None:
        ideal_dry_run = DryRun(run.start, None, "an ideal device (initial sequence)")
        dry_runs["initial sequence, ideal device"] = ideal_dry_run
    try:
        predictions = {name: model.predict_excitations() for name, model in dry_runs.items()}
    except RydctlError as error:
        yield Panel("comparison", COMPARISON_TITLE, f"Not plotted. {error}")
        return
    model_details = ", including its SPAM errors and any noise" if dry_run.lab else ""
    if dry_run.noisy_simulation is None:
        model_details = (
            ", with SPAM errors but no noise, by a matrix product state of unverified accuracy"
        )
    loaded_bits, sample_text = select_loaded_bits(shots)
    measured = estimate_column_proportions(loaded_bits)
    predicted_values, predicted_errors = predictions["predicted"]
    caption = (
        f"Measured in {sample_text}. Predicted on {dry_run.device_description}{model_details}."
    )
    plot = partial(plot_agreement, measured, predictions, "excitation")
    yield Panel("comparison", "Site excitation, measured and simulated", caption, data_source, plot)
    if run.pinning is None:
        residuals = measured[0] - predicted_values
        residual_errors = np.hypot(measured[1], predicted_errors)
        residual_rms, expected_rms = (
            np.sqrt(np.nanmean(series**2)) for series in (residuals, residual_errors)
        )
        caption = (
            f"RMS residual: {residual_rms:.3f}. "
            f"Expected from the standard errors alone: {expected_rms:.3f}."
        )
        map_builder = SiteMapBuilder.from_sequence(run.sequence, data_source)
        scale = ColorScale("measured − predicted", -0.1, 0.1, is_diverging=True)
        yield map_builder.build_map_panel(
            "Residuals", caption, residuals, scale, name="measured-less-predicted"
        )
    if not len(bits := shots.kept()):
        return
    rows: TableRows = [
        [
            "",
            "Measured",
            *(f"Simulated on {model.device_description}" for model in dry_runs.values()),
        ]
    ]
    description.tables = {COMPARISON_TITLE: rows} | description.tables
    excitation_counts = [
        bits.sum() / len(bits),
        *(excitations.sum() for excitations, _ in predictions.values()),
    ]
    rows.append(["Rydberg atoms per shot", *(f"{value:.2f}" for value in excitation_counts)])
    simulations = {
        name: model.noisy_simulation for name, model in dry_runs.items() if model.noisy_simulation
    }
    for metric in description.metrics:
        if simulations and metric.key in ("ratio", "fidelity"):
            simulated_metrics = [
                extract_metric(simulation, metric.key) for simulation in simulations.values()
            ]
            rows.append(
                [
                    metric.label,
                    metric,
                    *(
                        replace(quantity, error=quantity.error or None)
                        for quantity in simulated_metrics
                    ),
                ]
            )
    if run.sequence.size > MAX_PREVIEW_ATOMS:
        return
    counts = dict(list(shots.counts().items())[:_MAX_COMPARED_BITSTRING_COUNT])
    measured = estimate_binomial_proportion(np.array(list(counts.values())), len(bits))
    state_indices = [int(bitstring, 2) for bitstring in counts]
    predicted_probabilities = {
        name: (np.asarray(simulation.probabilities)[state_indices], None)
        for name, simulation in simulations.items()
    }
    for bitstring, *row_values in zip(
        counts,
        measured[0],
        *(probabilities for probabilities, _ in predicted_probabilities.values()),
        strict=True,
    ):
        rows.append([f"Probability of {bitstring}", *(f"{value:.3f}" for value in row_values)])
    caption = (
        "The bitstrings are listed in a table below. They were selected from these shots, "
        "which biases the measured probabilities of the rarer ones upwards."
    )
    plot = partial(plot_agreement, measured, predicted_probabilities, "probability")
    title = "Most frequent bitstrings, measured and simulated"
    yield Panel("comparison-bitstrings", title, caption, data_source, plot)
