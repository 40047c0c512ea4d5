"""Plan of a calibration: resonance, readout, isolated atoms, then a sequence's own array."""

import math
import warnings
from contextlib import suppress
from datetime import datetime
from functools import partial

import numpy as np

from rydctl.common.arrays import Floats, Ints
from rydctl.common.display import format_count
from rydctl.common.errors import InputError, LimitError, RydctlWarning, emit_warning
from rydctl.common.progress import ProgressCallback
from rydctl.corrections.calibration import Calibration, apply_photon_thresholds
from rydctl.corrections.plan import CalibrationPlan
from rydctl.corrections.results import Measured
from rydctl.execution.plan import Apparatus, Job, Plan, Quote
from rydctl.execution.tiling import iter_tiling_offsets
from rydctl.experiments.calibration.layouts import merged, opening_jobs, partners, reference_sites
from rydctl.experiments.calibration.readout import RefusedError, known_states, site_readout
from rydctl.experiments.calibration.summary import calibration_of
from rydctl.fitting.design import (
    ProbeRound,
    compute_correction_targets,
    plan_probe_rounds,
    select_probes,
)
from rydctl.fitting.fit import DeviceFit
from rydctl.fitting.parameters import Prior
from rydctl.fitting.probes import (
    ProbeLayout,
    build_adiabatic_passage,
    build_idle_probe,
    select_isolated_groups,
)
from rydctl.sequences.sequence import Sequence
from rydctl.sequences.shots import Shots, concatenate_shots
from rydctl.sim.positions import match_sites, to_3d_positions
from rydctl.sim.simulation import simulate

# Light shift at which each channel is probed, unless the device limits require less.
_PROBE_LIGHT_SHIFT_MHZ = 20.0
# Limit on the rounds of isolated-atom probes, after which the fit is rejected as imprecise.
_MAX_ROUND_COUNT = 14
# Shots per probe in the first round; few, because early probes are selected on a broad posterior.
_INITIAL_PROBE_SHOT_COUNT = 14
# Ratio of the shots per probe in successive rounds; trades adaptivity against the round count.
_SHOT_GROWTH_FACTOR = 1.3
# Number of rounds that the cost quote assumes.
_NOMINAL_ROUND_COUNT = 6
# Minimum hardware shots per probe on a paid backend, so that the task fee does not dominate.
_MIN_PAID_SHOT_COUNT = 20
# Above this reduced chi-square, a model mismatch is an error instead of a warning.
_MAX_REDUCED_CHI_SQUARE = 4.0
# Shots per job when E is compared with and without the corrections; sets the test's sensitivity.
_VALIDATION_SHOT_COUNT = 200
# Alternations of the two sequences in that comparison, which reduce the bias from drift.
_VALIDATION_ROUND_COUNT = 2
# Increase of E, in standard errors, above which the corrections are rejected.
_MAX_ENERGY_INCREASE_Z_SCORE = 3.0
# Maximum atom count for simulating whether an increase of E is expected, which bounds run time.
_MAX_SIMULATED_ATOM_COUNT = 16


class Procedure:
    """Calibration procedure. The constructor validates all atom positions before the first shot.

    It raises `InputError` if `plan.max_shots` is too small for the requested sites. If no sites are
    requested and it is too small for the device's fixed traps, the constructor warns and uses only
    the reference sites. With a `sequence` on an unpaid backend, the precision targets of the
    default `plan` are relaxed, because probes of the sequence's own array follow.

    `apparatus` provides the device, the tiling and the billing mode of the backend. `sequence`, if
    not None, sets the sites to calibrate. `progress` receives the stage name, the completed work
    and the total work.
    """

    def __init__(
        self,
        apparatus: Apparatus,
        plan: CalibrationPlan,
        sequence: Sequence | None,
        progress: ProgressCallback,
    ) -> None:
        if sequence is not None and not apparatus.is_paid and plan == CalibrationPlan():
            # In-place probes follow, so the isolated-atom stage needs only a coarse estimate.
            plan = plan.replace(light_shift_precision=0.02, rabi_precision=0.005, readout_shots=100)
        self._apparatus = apparatus
        self._plan = plan
        self._sequence = sequence
        self._progress = progress
        device = apparatus.device
        most = plan.max_atoms_per_job
        reference = reference_sites(device, _array(plan.reference_sites_um), most)
        if apparatus.can_tile and plan.reference_sites_um is None and device.traps_um is None:
            # `max_atoms_per_job` limits simulation time. On hardware, additional atoms are free.
            reference = next(iter_tiling_offsets(np.zeros((1, 2)), device), reference)
            most = device.max_atoms
        if sequence is not None and plan.sites_um is not None:
            raise InputError(
                "Both `sequence` and the plan's sites_um specify sites. Set only one of them."
            )
        if sequence is not None and sequence.device.name != device.name:
            raise InputError(
                f"The sequence is for {sequence.device.name}, so a calibration of {device.name} "
                f"would not apply to it. Compile it for {device.name}."
            )
        self._reference = ProbeLayout.from_positions(device, reference)
        self._most = min(most, device.max_atoms)
        if (given := _array(sequence.positions_um if sequence else plan.sites_um)) is not None:
            build_idle_probe(
                ProbeLayout.from_positions(device.replace(max_atoms=len(given)), given)
            )
        if not self._lay_out(_array(device.traps_um) if given is None else given):
            site_count = len(self._sites.labels)
            need = (
                f"{format_count(site_count, 'site')} {'needs' if site_count == 1 else 'need'} "
                f"more than {format_count(plan.max_shots, 'shot')}"
            )
            if given is not None:
                raise InputError(
                    f"The requested {need}. Increase max_shots or max_atoms_per_job "
                    f"(currently {plan.max_shots:,} and {plan.max_atoms_per_job})."
                )
            if device.traps_um is not None:
                emit_warning(
                    f"The device's {need}, so only the reference sites are measured. Increase "
                    "max_shots to measure all sites."
                )
                self._lay_out(None)
        self._opening = opening_jobs(self._reference, self._array, plan, apparatus.is_paid)

    def _lay_out(self, sites_um: Floats | None) -> bool:
        """Build the probe layouts; return whether `max_shots` covers their first jobs.

        `sites_um` holds positions shaped (sites, dimensions). None selects the reference sites.
        """
        device = self._apparatus.device
        plan = self._plan
        sites = (
            self._reference if sites_um is None else ProbeLayout.from_positions(device, sites_um)
        )
        self._sites = sites._replace(labels=self._sequence.labels) if self._sequence else sites
        places = sites.positions_um
        channels = () if "light_shifts" in plan.skip else device.channels
        if "c6" not in plan.skip:
            places = merged(places, partners(device, places))
        # Each channel applies a uniform shift, as large as the limits allow with a probing margin.
        strongest = min(_PROBE_LIGHT_SHIFT_MHZ, device.max_detuning_mhz / 2)
        light = [
            min(strongest, 0.7 * one.max_shift_mhz, one.max_total_shift_mhz or math.inf)
            for one in channels
        ]
        for shift, channel in zip(light, channels, strict=True):
            self._most = min(self._most, int((channel.max_total_shift_mhz or 1e9) / shift))
        self._array = ProbeLayout.from_positions(device, places)._replace(
            patterns=np.ones((len(light), len(places))),
            light_shifts_mhz=np.multiply(light, [channel.sign for channel in channels]),
        )
        if (len(sites.labels) // self._most + 1) * plan.readout_shots > plan.max_shots:
            return False
        loads = len(self._loads(np.arange(len(sites.labels))))
        self._jobs = max(5, loads * len(light) * (1 if self._apparatus.is_paid else 2))
        first_probes = loads * len(light) * 6 * _INITIAL_PROBE_SHOT_COUNT
        return (1 + loads) * plan.readout_shots + first_probes <= plan.max_shots

    def _loads(self, sites: Ints) -> list[ProbeLayout]:
        """Partition the site indices `sites`, shaped (sites,), into non-interacting layouts."""
        found = []
        left = self._sites.select_atoms(sites)
        while len(everyone := np.arange(len(left.labels))):
            atoms = select_isolated_groups(left, everyone, 1, self._most, np.random.default_rng(0))
            found.append(left.select_atoms(atoms))
            left = left.select_atoms(np.delete(everyone, atoms))
        return found

    def _tile(self) -> None:
        """Enable tiling of the probed array on the backend, if possible."""
        with suppress(LimitError):  # An array that exceeds the device limits cannot be tiled.
            self._apparatus.configure_tiling(build_idle_probe(self._array))

    def quote(self, bought: list[int]) -> Quote:
        """Estimate the remaining tasks and shots.

        `bought` lists the shot count of each task already submitted. This method also configures
        tiling. A noisy device needs more rounds than estimated. The spending limit applies
        regardless.
        """
        self._tile()
        loads = 1 + len(self._loads(np.arange(len(self._sites.labels))))
        opening = [job for jobs in self._opening for job in jobs]
        later = [self._round(number) for number in range(_NOMINAL_ROUND_COUNT)]
        later.append(ProbeRound(loads, self._plan.readout_shots, 0, 1))
        if self._in_place:
            later += plan_probe_rounds(
                len(self._sites.labels), self._plan.in_place_shots, is_paid=True
            )
            later.append(ProbeRound(2 * _VALIDATION_ROUND_COUNT, _VALIDATION_SHOT_COUNT, 0, 1))
        tasks, shots = len(opening), sum(job.shots for job in opening)
        for jobs, each, *_ in later:
            tasks, shots = tasks + jobs, shots + jobs * self._apparatus.count_machine_shots(each)
        # A resumed calibration is quoted at least a quarter of the estimate, even if it used more.
        return Quote(max(tasks - len(bought), tasks // 4), max(shots - sum(bought), shots // 4))

    def _round(self, number: int) -> ProbeRound:
        """Return the job count and shots per job of the isolated-atom round with index `number`.

        On a paid backend, each job has a minimum shot count so that the task fee does not dominate
        its cost.
        """
        shots = _INITIAL_PROBE_SHOT_COUNT * _SHOT_GROWTH_FACTOR**number
        if self._apparatus.is_paid:
            shots = max(shots, _MIN_PAID_SHOT_COUNT * self._apparatus.copy_count)
        return ProbeRound(self._jobs, round(shots), min(0.4 * 1.5**number, 2.0), 1)

    @property
    def _in_place(self) -> bool:
        """Whether to probe the sequence's own array.

        This is False with tiling, because tiling averages over copies at different sites.
        """
        plan = self._plan
        sequence = self._sequence
        wanted = plan.in_place_shots and "light_shifts" not in plan.skip
        return bool(
            wanted and sequence and any(sequence.rabi_mhz) and self._apparatus.copy_count == 1
        )

    def measure(
        self, created: datetime, seed: int, recorded: list[tuple[Sequence, Shots]]
    ) -> Plan[Calibration]:
        """Run all stages and return the calibration, dated `created`.

        `seed` determines the probe selection, and `recorded` holds the jobs to resume from. Raise
        `RefusedError` if a quality check fails or `max_shots` is insufficient.
        """
        apparatus = self._apparatus
        in_place = self._in_place
        self._rng = np.random.default_rng([seed, 3])
        self._unused = list(recorded)
        self._taken = list[tuple[Sequence, Shots]]()
        self._displaced = in_place
        apparatus.configure_tiling(None)
        for jobs in self._opening:
            self._progress("Resonance and readout", 0, 1)
            yield from self._play(jobs)
            self._begin_fit()
        centre = -round(self._updated().offset_mhz, 2)
        self._tile()
        while jobs := self._readout_jobs(centre):
            yield from self._play(jobs)
        self._begin_fit()
        yield from self._lone_atoms(in_place)
        if in_place:
            yield from self._own_atoms()
        fit = self._updated()
        for fault in fit.list_fit_warnings():
            if fit.reduced_chi_square > _MAX_REDUCED_CHI_SQUARE or not fault.startswith(
                "Model mismatch"
            ):
                raise RefusedError(f"Fit rejected. {fault} Check the lasers.")
            emit_warning(fault)
        c6 = fit.estimate_device_errors().get("c6_scale")
        asked = self._plan.c6_precision
        if in_place and c6 and c6.error > asked != CalibrationPlan().c6_precision:
            emit_warning(
                f"The C6 scale is {c6}, less precise than the plan's c6_precision ({asked:g}). "
                f"Increase in_place_shots (currently {self._plan.in_place_shots:,}), or set it to "
                "0 to measure C6 on pairs."
            )
        about = {
            "created": created.replace(microsecond=0),
            "plan": self._plan,
            "shots": self._shots,
        }
        about |= {"simulated": apparatus.simulated, "copies": apparatus.copy_count}
        found = calibration_of(fit, self._sites, self._readouts, in_place, about)
        return (yield from self._checked(found))

    @property
    def _shots(self) -> int:
        return sum(len(shots) for _, shots in self._taken)

    def _play(self, jobs: list[Job]) -> Plan[list[Shots]]:
        """Execute `jobs` and return the `Shots` of each.

        Shot counts are rounded up to a multiple of the number of tiled copies. Raise `RefusedError`
        if `jobs` would exceed `max_shots`.

        After a change of plan or release, the first job may match none of the unused recorded jobs.
        In that case, add the recorded shots to the fit, execute nothing, and return [].
        """
        if self._unused and all(jobs[0].sequence != sequence for sequence, _ in self._unused):
            self._taken = self._taken + self._unused
            self._unused = []
            self._begin_fit()
            return []
        jobs = [
            job._replace(shots=job.shots + -job.shots % self._apparatus.copy_count) for job in jobs
        ]
        requested_shot_count = sum(job.shots for job in jobs)
        if self._shots + requested_shot_count > self._plan.max_shots:
            raise RefusedError(
                f"The calibration needs more than max_shots ({self._plan.max_shots:,}): it has "
                f"used {format_count(self._shots, 'shot')}, and its next jobs need "
                f"{requested_shot_count:,}. Increase max_shots, or relax the plan's precision "
                "targets."
            )
        answers = yield jobs
        for (sequence, *_), shots in zip(jobs, answers, strict=True):
            self._taken.append((sequence, shots))
            missing = len(shots)
            for one in [one for one in self._unused if one[0] == sequence]:
                if len(one[1]) <= missing:  # The runner replays recorded batches by this rule.
                    missing -= len(one[1])
                    self._unused.remove(one)
        return answers

    def _begin_fit(self) -> None:
        """Recompute the photon thresholds, and create an empty fit over all sites used so far.

        `_updated` then adds the shots. Raise `RefusedError` if a site's readout is unusable.
        """
        span = 1.2 * self._plan.offset_range_mhz
        used = {one.positions_um: 0 for one, _ in self._taken}
        places = merged(
            self._array.positions_um, self._reference.positions_um, *map(np.array, used)
        )
        labels = [f"({', '.join(f'{x:g}' for x in site)}) µm" for site in places]
        labels[: len(self._sites.labels)] = self._sites.labels
        self._readouts = list(
            map(site_readout, known_states(self._taken, places), labels, strict=True)
        )
        priors = {
            "detuning_offset_mhz": Prior(0.0, span / 3, -span, span),
            "light_shift_scale": Prior(1.0, 0.2, 0.4, 1.8),
            "site false_rydberg": Prior(0.0, 0.01),
            "site false_ground": Prior(0.0, 0.02),
        }
        if not self._displaced:  # C6 is then fitted with pairs fixed at their nominal distance.
            priors["site displacement_um"] = Prior(0.0)
        tick = partial(self._progress, "Fitting the model", 0, 1)
        self._fit = DeviceFit(
            self._apparatus.device, places, len(self._array.light_shifts_mhz), priors, tick
        )
        self._fitted = 0

    def _updated(self) -> DeviceFit:
        """Add any new shots to the fit, update its posterior, and return it."""
        fit = self._fit
        new = self._taken[self._fitted :]
        for sequence, shots in new:
            sites = match_sites(sequence.positions_um, fit.parameter_space.positions_um)
            if len(sequence.light_shifts) <= fit.parameter_space.channel_count:
                fit.add_shots(
                    sequence,
                    apply_photon_thresholds(
                        shots, [self._readouts[k].threshold_photons for k in sites]
                    ),
                )
        if new:
            fit.update_posterior()
        self._fitted = len(self._taken)
        return fit

    def _readout_jobs(self, centre_mhz: float) -> list[Job]:
        """Return the jobs for sites with fewer than `readout_shots` shots of either state.

        Ground-state atoms do not interact, so only the Rydberg state needs isolated atoms. It is
        prepared by a sweep through the resonance at `centre_mhz`.
        """
        shots = self._plan.readout_shots
        fit = self._fit
        states = known_states(self._taken, fit.parameter_space.positions_um)[
            : len(self._sites.labels)
        ]
        dark, swept = (
            np.flatnonzero([sum(map(len, own[k])) < shots for own in states]) for k in (0, 1)
        )
        try:
            probes = [build_idle_probe(self._sites.select_atoms(dark))] if len(dark) else []
        except LimitError:
            probes = list(map(build_idle_probe, self._loads(dark)))
        probes += [build_adiabatic_passage(load, centre_mhz) for load in self._loads(swept)]
        return [Job(probe, shots) for probe in probes]

    def _goals(self, with_c6: bool, points: Floats) -> Floats:
        """Return the target quantities at `points`, each divided by its precision target.

        `points` holds parameter vectors of the fit, shaped (points, parameters). The result is
        shaped (points, targets). Its columns are the C6 scale (0 unless `with_c6`), the Rabi scale,
        the detuning offset and the light-shift scales.
        """
        plan = self._plan
        unknowns = self._fit.parameter_space
        sites = np.arange(len(self._sites.labels))
        named = unknowns.compute_named_values(points, sites)
        gains = unknowns.compute_site_values("light_shift_scale", points, sites)
        return np.column_stack(
            [
                named["c6_scale"] / plan.c6_precision if with_c6 else np.zeros(len(points)),
                named["rabi_scale"] / plan.rabi_precision,
                named["detuning_offset_mhz"] / plan.offset_precision_mhz,
                gains.reshape(len(points), -1) / plan.light_shift_precision,
            ]
        )

    def _lone_atoms(self, in_place: bool) -> Plan[None]:
        """Probe isolated atoms, and pairs for C6, until all targets reach the plan's precision.

        With `in_place`, C6 is measured later, on the sequence's own array. From the fourth round,
        stop early if the model is rejected and the reduced chi-square exceeds
        `_MAX_REDUCED_CHI_SQUARE`. Raise `RefusedError` if the precision is not reached in
        `_MAX_ROUND_COUNT` rounds.
        """
        goals = partial(self._goals, "c6" not in self._plan.skip and not in_place)
        for number in range(_MAX_ROUND_COUNT):
            fit = self._updated()
            errors = fit.compute_standard_errors(
                slopes := fit.compute_values_and_jacobian(goals)[1]
            )
            if errors.max() <= 1 or (
                fit.is_model_rejected
                and fit.reduced_chi_square > _MAX_REDUCED_CHI_SQUARE
                and number > 2
            ):
                return
            self._progress("Isolated atoms", int((errors <= 1).sum()), len(errors))
            pairs = errors[0] > 1 and (number % 2 == 1 or errors[1:].max() <= 1)
            slopes *= np.where(errors > 1, 1.0, 0.2)
            size = self._round(number)
            check = self._apparatus.prepare_sequence
            # Standard errors scale as 1/√shots, so a nearly converged fit needs a partial round.
            enough = math.ceil(self._shots * (errors.max() ** 2 - 1) / size.shots_per_job) + 2
            size = size._replace(
                job_count=min(size.job_count, enough), max_group_size=2 if pairs else 1
            )
            if jobs := select_probes(fit, self._array, slopes, size, self._rng, check, self._most):
                yield from self._play(jobs)
        raise RefusedError(
            f"Fit rejected: after {_MAX_ROUND_COUNT} rounds, a standard error is "
            f"{errors.max():.1f} times the plan's precision target. Check for noise sources, or "
            "relax the precision targets."
        )

    def _own_atoms(self) -> Plan[None]:
        """Probe the sequence's own array for the rounds that `in_place_shots` allows.

        Stop early once the standard error of every correction target is below its tolerance.
        """
        assert self._sequence is not None
        apparatus = self._apparatus
        start = self._shots
        nominal = self._sequence.replace(device=apparatus.device)
        total = self._plan.in_place_shots
        for size in plan_probe_rounds(nominal.size, total, is_paid=apparatus.is_paid):
            self._progress("Probing the sequence's atoms", self._shots - start, total)
            fit = self._updated()
            slopes = fit.compute_values_and_jacobian(
                partial(compute_correction_targets, fit, nominal)
            )[1]
            if fit.compute_standard_errors(slopes).max() < 1:
                return
            if jobs := select_probes(
                fit,
                ProbeLayout.from_sequence(nominal),
                slopes,
                size,
                self._rng,
                apparatus.prepare_sequence,
            ):
                yield from self._play(jobs)

    def _checked(self, calibration: Calibration) -> Plan[Calibration]:
        """Measure E with and without the corrections, and return `calibration` with both values.

        Return `calibration` unchanged if it has no in-place values or the sequence has no problem.
        If either sequence exceeds the device limits, emit a warning and return it unchanged.

        Raise `RefusedError` if the corrections increase E by more than
        `_MAX_ENERGY_INCREASE_Z_SCORE` standard errors. On up to `_MAX_SIMULATED_ATOM_COUNT` atoms,
        a simulation must also fail to explain the increase.
        """
        sequence = self._sequence
        found = []
        if calibration.in_place is None or sequence is None or sequence.problem is None:
            return calibration
        try:
            with warnings.catch_warnings(action="ignore", category=RydctlWarning):
                jobs = [
                    Job(one, _VALIDATION_SHOT_COUNT)
                    for one in (sequence, calibration.correct(sequence))
                ]
            for job in jobs:
                self._apparatus.prepare_sequence(job.sequence)
        except LimitError as error:
            emit_warning(
                f"The calibration is complete, but was not validated on the sequence. {error}"
            )
            return calibration
        jobs *= _VALIDATION_ROUND_COUNT
        taken = (yield from self._play(jobs)) or (yield from self._play(jobs))
        for parts in (taken[::2], taken[1::2]):
            shots = calibration.reread(concatenate_shots(parts), sequence)
            energies = sequence.problem.energy(sequence.decode(shots.bits * shots.filled))
            found.append(
                Measured(value=energies.mean(), error=energies.std() / math.sqrt(len(shots)))
            )
        before, after = found
        harm = (
            after.value
            - before.value
            - _MAX_ENERGY_INCREASE_Z_SCORE * math.hypot(before.error, after.error)
        )
        # A device error can improve suboptimal pulses, so allow for the predicted change of E.
        if harm > 0 and sequence.size <= _MAX_SIMULATED_ATOM_COUNT:
            lab = calibration.measured_lab()
            plain, mended = (simulate(job.sequence, lab=lab).energy or 0.0 for job in jobs[:2])
            harm -= mended - plain
        if harm > 0:
            raise RefusedError(
                f"The corrections increase E from {before} to {after}. The device has an error "
                "that the calibration does not model. Use the closed loop, or set "
                "in_place_shots = 0 in the plan to keep the isolated-atom results."
            )
        return calibration.replace(
            in_place=calibration.in_place.replace(energies=found), shots=self._shots
        )


def _array(positions_um: tuple[tuple[float, ...], ...] | None) -> Floats | None:
    """Convert `positions_um` to an array shaped (sites, dimensions), or return None for None.

    Positions with fewer coordinates than the others are padded with zeros.
    """
    if positions_um is None:
        return None
    return to_3d_positions(positions_um)[:, : max(map(len, positions_um))]
