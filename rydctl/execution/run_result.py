"""The result of a run, and the additional statistics of a pinned run."""

from typing import Literal

from pydantic import Field

from rydctl.common.display import SummaryReprMixin
from rydctl.common.model import Model
from rydctl.corrections.results import Measured
from rydctl.sequences.sequence import Sequence
from rydctl.sim.lab import Lab


class ControlRepeats(Model):
    """A comparison of the device with repeats of the control, each with new random bits.

    Attributes:
        as_good: The number of repeats that reached the device's best cost in no more shots than the
            device, or exceeded it.
        atoms_lead: Whether none of 39 repeats did. The false-positive rate is at most 1 in 40.
        shots: The maximum number of shots allowed per repeat.
        shots_to_best: For each repeat, the shots needed to reach the device's best cost, or None if
            it was not reached.
        progress: For each repeat, the shots used and the best cost at each improvement.
    """

    as_good: int
    atoms_lead: bool
    shots: int
    shots_to_best: tuple[int | None, ...]
    progress: tuple[tuple[tuple[int, float], ...], ...]


class PinningResult(Model):
    """The search statistics of a pinned run.

    Attributes:
        method: "values" enumerated all assignments of the pinned vertices, "turns" improved a
            solution one part at a time, and "whole" pinned no vertex.
        vertices, free_vertices: The number of vertices in the problem, and the number that had an
            atom in the final shots.
        pinned: The value of each vertex that was pinned in the final shots, by label.
        ever_free: The number of vertices that had an atom in any shot.
        turns, values: The number of parts executed, and how many of them enumerated assignments of
            the pinned vertices.
        removed: The number of vertices that each exact reduction removed, or None if no reduction
            was requested.
        components: The number of connected components after the reductions.
        shots_to_best: The number of shots until the best cost was first reached.
        control_shots_to_best: The same for one control run with random bits, or None if it did not
            reach that cost.
        control_shots: The number of random bitstrings that the control evaluated.
        guess_ratio: R with the final pinned values and random bits for the atoms.
        progress, control_progress: The shots used and the best cost, at each improvement.
        repeats: The distribution over repeats of the control. Without it, no advantage is reported.
    """

    method: Literal["values", "turns", "whole"]
    vertices: int
    free_vertices: int
    pinned: dict[str, int]
    ever_free: int
    turns: int
    values: int
    removed: dict[str, int] | None
    components: int | None
    shots_to_best: int
    control_shots_to_best: int | None
    control_shots: int
    guess_ratio: float | None
    progress: tuple[tuple[int, float], ...]
    control_progress: tuple[tuple[int, float], ...]
    repeats: ControlRepeats | None = None


class RunResult(SummaryReprMixin, Model):
    """The result of a run.

    E and the costs are in the unit of the weights. R (`ratio`) is the mean cost of the shots
    divided by the optimum, and F (`fidelity`) is the fraction of optimal shots. A shot is
    post-selected if all its sites were filled.

    Metrics that require a problem are None for a sequence without one. If exact reductions solved
    the entire problem, `shots_used` is 0, `sequence` was never executed, E is that of the single
    solution, and R and F are None.

    Attributes:
        sequence: The final sequence, which is the initial sequence unless `improved`.
        optimizer, stop_reason: The name of the optimiser, and why the search ended.
        improved: Whether the final sequence differs from the initial sequence.
        shots_used, elapsed_s: The total shot count of the run, and its duration in seconds.
        final_shots, usable_shots: The number of final shots that are post-selected, and the number
            with at least 80% of the sites filled.
        energy, energy_error: E of a post-selected shot and its standard error, estimated from the
            usable final shots.
        empty_bias: The amount by which vacancies raise the uncorrected mean of those shots.
        start_energy, start_energy_error: E of the initial sequence and its standard error, if
            measured separately.
        best, best_cost: The best bitstring of all shots, in the problem's bits and without
            post-processing, and its cost.
        optimum, ratio, ratio_error, fidelity: The optimal cost, and R, its standard error and F of
            the raw post-selected final shots, if an optimum is proven.
        corrected_ratio, corrected_fidelity: R and F corrected for detection (SPAM) errors, if those
            were measured. Above 20 atoms they are None if a shot has more than 2.5 detection errors
            on average.
        repaired_best, repaired_cost: The best solution after classical post-processing (repair and
            local search) of the shots, and its cost.
        repaired_mean_cost, repaired_ratio: The mean cost of the post-processed final shots, and its
            R.
        control_cost, control_mean_cost, control_ratio: The same for an equal number of random
            bitstrings.
        greedy_cost, greedy_mean_cost, greedy_ratio: The same for a greedy heuristic that uses no
            shots.
        lead_over_control, lead_over_greedy: The advantage of the post-processed shots' mean cost
            over each baseline, in standard errors.
        fitted_errors: The device errors by name, if the optimiser fitted any.
        fitted_lab: The same as a `Lab` with per-site values, after any calibration's corrections.
        remarks: Messages from the optimiser, for example that its model does not fit the shots.
        pinning: For a pinned or reduced run, the statistics of the search and of its control. That
            control is the same procedure with random bits for shots, and nothing is post-processed.
        broken_wires, unbroken_share: The mean number of broken wires per final shot, and the
            fraction of final shots with none.
        drifted: Whether the results of the initial sequence changed during the run.
        retaken_batches: The number of batches excluded for too few post-selected shots.
    """

    sequence: Sequence = Field(repr=False)
    optimizer: str
    improved: bool
    stop_reason: str
    shots_used: int
    final_shots: int
    elapsed_s: float
    drifted: bool
    retaken_batches: int
    energy: float | None = None
    energy_error: float | None = None
    start_energy: float | None = None
    start_energy_error: float | None = None
    best: str | None = None
    best_cost: float | None = None
    optimum: float | None = None
    ratio: float | None = None
    ratio_error: float | None = None
    fidelity: float | None = None
    usable_shots: int | None = None
    empty_bias: float | None = None
    corrected_ratio: Measured | None = None
    corrected_fidelity: Measured | None = None
    repaired_best: str | None = None
    repaired_cost: float | None = None
    repaired_mean_cost: float | None = None
    repaired_ratio: float | None = None
    control_cost: float | None = None
    control_mean_cost: float | None = None
    control_ratio: float | None = None
    greedy_cost: float | None = None
    greedy_mean_cost: float | None = None
    greedy_ratio: float | None = None
    lead_over_control: float | None = None
    lead_over_greedy: float | None = None
    fitted_errors: dict[str, Measured] | None = None
    remarks: tuple[str, ...] = ()
    pinning: PinningResult | None = None
    broken_wires: float | None = None
    unbroken_share: float | None = None
    fitted_lab: Lab | None = None

    @property
    def embedding(self) -> str:
        """The mapping of the problem to atoms: "direct", "pinned" or "wires"."""
        if self.pinning is not None and self.pinning.method != "whole":
            return "pinned"
        return "wires" if self.sequence.encoding and self.sequence.encoding.wires else "direct"

    def _get_summary_fields(self) -> dict[str, object]:
        names = ("best", "best_cost", "optimum", "ratio", "fidelity", "energy", "shots_used")
        return {name: getattr(self, name) for name in names}

    def summary(self) -> dict[str, object]:
        """Returns a plain dictionary of `embedding` and all fields but the sequence and lab."""
        return self.model_dump(exclude={"sequence", "fitted_lab"}) | {"embedding": self.embedding}
