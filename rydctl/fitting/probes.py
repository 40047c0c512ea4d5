"""Probe sequences: short pulses on a subset of an array's sites, within the device's slew rates."""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from rydctl.common.arrays import Floats, Ints
from rydctl.common.errors import LimitError
from rydctl.fitting.likelihood import APART_MHZ
from rydctl.sequences.device import Device, compute_pair_distances
from rydctl.sequences.sequence import LightShift, Sequence

_EDGE_US = 0.02
"""Minimum edge duration, because an acousto-optic modulator cannot follow a faster edge."""
# Peak Ω times the duration of an adiabatic passage, in cycles; sets its adiabaticity.
_PASSAGE_CYCLES = 8.0
# Linear segments that approximate the sinusoidal waveforms of the passage.
_PASSAGE_SEGMENT_COUNT = 32
# Random attempts per candidate probe to satisfy the device limits, before it is skipped.
_MAX_ATTEMPT_COUNT = 10
_MAX_PHASE_UNCERTAINTY_CYCLES = 0.1
"""Allowed uncertainty of a light-shift pulse's phase, so that its Ramsey fringe is unambiguous."""


class ProbeLayout(NamedTuple):
    """The sites to fill in a probe, and the light shifts to apply to them.

    Attributes:
        patterns: the light-shift patterns, shaped (channels, atoms).
        light_shifts_mhz: the signed envelope amplitude of each channel.
        detuning_mhz: the final δ of a sweep.
        doubts_mhz: the standard error of each channel's light shift.
    """

    device: Device
    labels: tuple[str, ...]
    positions_um: Floats
    patterns: Floats
    light_shifts_mhz: Floats
    detuning_mhz: float = 0.0
    doubts_mhz: Floats | float = 0.0

    @classmethod
    def from_positions(cls, device: Device, positions_um: Floats) -> Self:
        """Create a layout with generated labels and no light shifts.

        `positions_um` holds the positions of the sites on `device`, shaped (sites, axes).
        """
        labels = tuple(f"s{index}" for index in range(len(positions_um)))
        return cls(device, labels, positions_um, np.zeros((0, len(labels))), np.zeros(0))

    @classmethod
    def from_sequence(cls, sequence: Sequence) -> Self:
        """Create a layout from the atoms and the light-shift patterns of `sequence`.

        The detuning and the envelope amplitudes are those at the end of the drive. If an envelope
        is 0 at that time, its peak value is used instead.
        """
        end = np.flatnonzero(sequence.rabi_mhz).max(initial=0) + 1
        shifts = sequence.light_shifts
        light = [one.envelope_mhz[end] or max(one.envelope_mhz, key=abs) for one in shifts]
        patterns = np.reshape([one.pattern for one in shifts], (-1, sequence.size))
        atoms = sequence.labels, np.array(sequence.positions_um)
        return cls(sequence.device, *atoms, patterns, np.array(light), sequence.detuning_mhz[end])

    def select_atoms(self, atom_indices: Ints) -> Self:
        """Return the layout with only the atoms at `atom_indices`, in that order."""
        return self._replace(
            labels=tuple(self.labels[atom] for atom in atom_indices),
            positions_um=self.positions_um[atom_indices],
            patterns=self.patterns[:, atom_indices],
        )


def select_isolated_groups(
    layout: ProbeLayout,
    atom_order: Ints,
    max_group_size: int,
    max_atom_count: int,
    rng: np.random.Generator,
) -> Ints:
    """Return the sorted indices of up to `max_atom_count` atoms in non-interacting groups.

    Each group starts from the next available atom in `atom_order`, and grows to at most
    `max_group_size` atoms. `atom_order` holds indices into the atoms of `layout`, highest priority
    first. `rng` randomises which interacting neighbour joins a group next.
    """
    device = layout.device
    apart = compute_pair_distances(layout.positions_um)
    strengths = device.interactions_mhz(layout.positions_um)
    rows = compute_pair_distances(layout.positions_um[:, 1:2])
    # Some pairs of a device's fixed traps may be too close to be filled simultaneously.
    least = max([device.min_spacing_um, *(c.min_spacing_um or 0 for c in device.channels)])
    clash = apart < least - 0.02
    clash |= (rows > 1e-9) & (rows < (device.min_row_spacing_um or 0) - 1e-6)
    spare = np.ones(len(apart), np.bool_)
    chosen = list[int]()
    for atom in atom_order:
        own: list[int] = []
        while spare[atom] and len(own) < max_group_size and len(chosen) + len(own) < max_atom_count:
            own.append(atom)
            spare &= ~clash[atom] & (np.arange(len(spare)) != atom)
            pulls = spare * strengths[own].max(axis=0)
            if pulls.max() > APART_MHZ:
                atom = (pulls * rng.lognormal(0, 1.5, len(pulls))).argmax()
        spare &= (strengths[own] <= APART_MHZ).all(axis=0)
        chosen += own
    return np.sort(chosen)


class ProbeBuilder:
    """Builder of piecewise-linear Ω, δ and envelope waveforms within the device's slew rates.

    They start at δ = `detuning_mhz`, with Ω and all light shifts at 0. `layout` supplies the
    device, the atoms and the light-shift patterns.
    """

    def __init__(self, layout: ProbeLayout, detuning_mhz: float) -> None:
        self._load = layout
        self._times = [0.0]
        self._rows = [np.array([0.0, detuning_mhz, *0 * layout.light_shifts_mhz])]

    def go(
        self,
        time_us: float,
        rabi: float = 0.0,
        detuning: float | None = None,
        light: ArrayLike | None = None,
    ) -> Self:
        """Append a linear ramp of at least `time_us` to `rabi`, `detuning` and `light`, in MHz.

        `light` is the envelope value of each channel, or one value for all channels. If `detuning`
        or `light` is None, it keeps its current value. The slew rate limits may lengthen the ramp.

        `rabi` is the final Rabi frequency Ω, and `detuning` is the final global detuning δ.
        """
        device = self._load.device
        row = self._rows[-1].copy()
        row[0], row[1] = rabi, row[1] if detuning is None else detuning
        row[2:] = row[2:] if light is None else light
        change = row - self._rows[-1]
        needs = [
            (change[0], device.max_rabi_slew_mhz_per_us),
            *((change[1] + shift, device.max_slew_mhz_per_us) for shift in (0, change[2:].sum())),
            *zip(change[2:], (c.max_slew_mhz_per_us for c in device.channels), strict=False),
        ]
        least = max((abs(size) / slew for size, slew in needs if slew), default=0.0)
        self._times.append(self._times[-1] + device.step_us(max(time_us, least)))
        self._rows.append(row)
        return self

    def add_pulse(self, area_cycles: float, rabi_mhz: float) -> Self:
        """Append a trapezoidal pulse of exactly `area_cycles`, with a peak of up to `rabi_mhz`."""
        device = self._load.device
        edge = device.step_us(
            max(_EDGE_US, rabi_mhz / (device.max_rabi_slew_mhz_per_us or math.inf))
        )
        flat = (
            device.step_us(area_cycles / rabi_mhz - edge) if area_cycles / rabi_mhz > edge else 0.0
        )
        self.go(edge, area_cycles / (edge + flat))
        if flat:
            self.go(flat, area_cycles / (edge + flat))
        return self.go(edge)

    def build_sequence(self) -> Sequence:
        """Ramp any light shift to 0, and return the sequence.

        A sequence below the device's minimum duration is padded with an initial wait. The atoms are
        in the ground state during that wait, so it adds no decay or dephasing. Raise `LimitError`
        if the sequence exceeds the device limits.
        """
        load = self._load
        if self._rows[-1][2:].any():
            self.go(0.0, light=0.0)
        times, rows = np.array(self._times), self._rows
        if (missing := (load.device.min_duration_us or 0.0) - times[-1]) > 1e-9:
            times, rows = np.r_[0.0, times + load.device.step_us(missing)], [rows[0], *rows]
        rabi, detuning, *envelopes = (np.transpose(rows) + 0.0).tolist()
        shifts = zip(load.patterns.tolist(), envelopes, strict=True)
        return Sequence(
            device=load.device,
            labels=load.labels,
            positions_um=load.positions_um.tolist(),
            times_us=times.round(9).tolist(),
            rabi_mhz=rabi,
            detuning_mhz=detuning,
            light_shifts=[LightShift(pattern=own, envelope_mhz=wave) for own, wave in shifts],
        )


def build_idle_probe(layout: ProbeLayout) -> Sequence:
    """Build a probe with no drive and no light shift, in which every atom should read 0.

    `layout` supplies the device and the atoms.
    """
    return ProbeBuilder(layout, 0.0).go(_EDGE_US).go(_EDGE_US).build_sequence()


def build_adiabatic_passage(layout: ProbeLayout, center_mhz: float) -> Sequence:
    """Build an adiabatic detuning sweep through the resonance at `center_mhz`.

    It excites isolated atoms even if Ω and δ have small errors. `layout` supplies the device and
    the atoms.
    """
    device = layout.device
    slew, rabi_slew = device.max_slew_mhz_per_us, device.max_rabi_slew_mhz_per_us
    reach = device.max_detuning_mhz - abs(center_mhz)
    # Ω = Ω₀ sin(πt/T) and δ = −2Ω₀ cos(πt/T), so the peak slew rates are πΩ₀/T and 2πΩ₀/T.
    per_us = min((slew or math.inf) / 2, rabi_slew or math.inf) / math.pi
    rabi = min(device.max_rabi_mhz, reach / 2, math.sqrt(_PASSAGE_CYCLES * per_us))
    wanted = min(_PASSAGE_CYCLES / rabi, 0.9 * device.max_duration_us)
    step = device.step_us(wanted / _PASSAGE_SEGMENT_COUNT)
    steps = max(int(wanted / step), 2)
    rabi = min(rabi, per_us * steps * step)
    angles = np.linspace(0, np.pi, steps + 1)[1:]
    line = ProbeBuilder(layout, center_mhz - 2 * rabi)
    drives = np.r_[rabi * np.sin(angles[:-1]), 0.0]
    for drive, detuning in zip(drives, center_mhz - 2 * rabi * np.cos(angles), strict=True):
        line.go(step, drive, detuning)
    return line.build_sequence()


def generate_candidate_probes(
    layout: ProbeLayout,
    candidate_count: int,
    max_duration_us: float,
    center_mhz: float,
    rng: np.random.Generator,
) -> Iterator[Sequence]:
    """Yield up to `candidate_count` valid random probes around the resonance at `center_mhz`.

    `max_duration_us` limits a probe's nominal evolution time; edges, waits and Ramsey pulses add to
    it. `layout` supplies the device, the atoms and the light shifts. `rng` draws the pulse
    parameters.
    """
    families = [_ramsey, _flop, _ramsey, _ramsey]
    # The two flanks of a resonance are symmetric, so spectroscopy alone is ambiguous. It is used
    # only for interacting atoms.
    if layout.device.interactions_mhz(layout.positions_um).max() > APART_MHZ:
        families += [_line, _sweep, _line]
    for turn in range(candidate_count):
        for _ in range(_MAX_ATTEMPT_COUNT):
            time_us = min(max_duration_us, 0.5 * layout.device.max_duration_us) * 5 ** -(
                rng.random() ** 2
            )
            with suppress(LimitError):
                yield families[turn % len(families)](
                    layout, time_us, center_mhz, rng
                ).build_sequence()
                break


def _one_channel(load: ProbeLayout, rng: np.random.Generator) -> Floats:
    """Return the envelope amplitudes of `load` in MHz, with all but one random channel set to 0.

    The result is shaped (channels,). With a probability of 0.2, all channels are 0. `load` is the
    probe layout, and `rng` selects the channel.
    """
    light = 0 * load.light_shifts_mhz
    if len(light) and rng.random() < 0.8:
        channel = rng.integers(len(light))
        light[channel] = load.light_shifts_mhz[channel]
    return light


def _flop(
    load: ProbeLayout, time_us: float, centre: float, rng: np.random.Generator
) -> ProbeBuilder:
    """Build a Rabi pulse of random amplitude, up to about `time_us` long, near `centre` MHz.

    `load` is the probe layout: the device, the atoms and the light shifts. `rng` draws the pulse
    parameters. `centre` is the detuning of the atomic resonance.
    """
    rabi = load.device.max_rabi_mhz * rng.uniform(0.4, 0.98)
    line = ProbeBuilder(load, centre + rabi * rng.normal(0, 0.3))
    return line.add_pulse(min(rabi * time_us, 7.0) * rng.uniform(0.5, 1), rabi)


def _ramsey(
    load: ProbeLayout, time_us: float, centre: float, rng: np.random.Generator
) -> ProbeBuilder:
    """Build a Ramsey probe near `centre` MHz, with a light-shift pulse of up to about `time_us`.

    The light-shift pulse is between the two drive pulses, and may have zero amplitude. The waits
    before and after it are each omitted at random. A delayed edge can then overlap a drive pulse,
    which makes the lag measurable.

    `load` is the probe layout: the device, the atoms and the light shifts. `rng` draws the pulse
    parameters. `centre` is the detuning of the atomic resonance.
    """
    light = _one_channel(load, rng)
    rabi = 0.95 * load.device.max_rabi_mhz
    area = min(rng.uniform(0.12, 0.35), 0.25)
    doubt = np.max(load.doubts_mhz * (light != 0), initial=1e-9)
    time_us = min(time_us, _MAX_PHASE_UNCERTAINTY_CYCLES / doubt * rng.uniform(0.6, 1.4))
    ramp_us = np.abs(light).sum() / (load.device.max_slew_mhz_per_us or math.inf) + _EDGE_US
    line = ProbeBuilder(load, centre + rng.uniform(-1, 1) * min(0.5 / time_us, rabi / 2))
    line.add_pulse(area, rabi)
    if rng.random() < 0.5:
        line.go(rng.uniform(0.03, 0.12))
    line.go(_EDGE_US, light=min(math.sqrt(time_us / ramp_us), 1.0) * light)
    if time_us > ramp_us:
        line.go(time_us - ramp_us)
    line.go(_EDGE_US, light=0.0)
    if rng.random() < 0.6:
        line.go(rng.uniform(0.03, 0.15))
    return line.add_pulse(area, rabi)


def _line(
    load: ProbeLayout, time_us: float, centre: float, rng: np.random.Generator
) -> ProbeBuilder:
    """Build a spectroscopy pulse under a constant light shift, near an atom or pair resonance.

    `time_us` is its nominal duration, and `centre` the unshifted resonance in MHz. `load` is the
    probe layout: the device, the atoms and the light shifts. `rng` draws the pulse parameters.
    """
    light = _one_channel(load, rng)
    atom = rng.integers(len(load.labels))
    pair = rng.choice([0.0, 0.5]) * load.device.interactions_mhz(load.positions_um)[atom].max()
    area = rng.uniform(0.3, 0.6) * (3 if pair > APART_MHZ else 1)
    rabi = min(area / time_us, 0.95 * load.device.max_rabi_mhz)
    line = ProbeBuilder(
        load, centre + pair - light @ load.patterns[:, atom] + rabi * rng.uniform(-1, 1)
    )
    if light.any():
        line.go(_EDGE_US, light=light).go(0.15)
    return line.add_pulse(area, rabi).go(0.1)


def _sweep(
    load: ProbeLayout, time_us: float, centre: float, rng: np.random.Generator
) -> ProbeBuilder:
    """Build a diabatic anneal, whose low-energy state populations depend on their energies.

    It lasts about `time_us`, and starts below the resonance at `centre` MHz. `load` is the probe
    layout: the device, the atoms and the light shifts. `rng` draws the pulse parameters.
    """
    rabi = load.device.max_rabi_mhz * rng.uniform(0.4, 0.98)
    share = min(rng.uniform(0.3, 1.4), 1)
    light = share * load.light_shifts_mhz * (np.arange(len(load.light_shifts_mhz)) == 0)
    line = ProbeBuilder(load, centre - 1.5 * rabi).go(0.1 * time_us, rabi)
    line.go(time_us * rng.uniform(0.2, 0.6), rabi, share * load.detuning_mhz, light)
    line.go(time_us * rng.uniform(0.1, 0.8), rabi * rng.uniform(0.3, 1))
    return line.go(time_us * rng.uniform(0.02, 0.4)).go(0.1)
