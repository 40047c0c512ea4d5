"""Device fit to existing scans and runs, whose sequences were not designed as probes."""

from collections.abc import Callable, Collection, Mapping
from math import inf

import numpy as np
import scipy

from rydctl.common.arrays import Floats
from rydctl.common.errors import InputError
from rydctl.corrections.results import Measured
from rydctl.fitting.dense import DenseProbe
from rydctl.fitting.fit import DeviceFit
from rydctl.fitting.parameters import NOISE_PARAMETER_NAMES, PRIORS, SPREADS, Prior
from rydctl.sequences.sequence import Sequence
from rydctl.sequences.shots import Shots
from rydctl.sim.positions import to_3d_positions

# Maximum atoms in a group that is evolved as a density matrix, whose size is 4^atoms.
LARGEST_EXACT = 4
# Maximum atoms in a group that is evolved as one state vector per noise realisation.
LARGEST_DENSE = 17
# Maximum number of distinct positions, which bounds the size of the fit's dense matrices.
_MAX_SITE_COUNT = 1000
# Finite-difference step of the noise parameters, in prior widths; large to exceed sampling noise.
_NOISE_DIFFERENCE_STEP = 0.1


class RecordedFit(DeviceFit):
    """`DeviceFit` with broad priors, identical sites and the device's nominal response.

    `sequences` determine the sites and the priors; add their shots separately. `priors` can free
    the per-site and response parameters, and `tick` is the `on_step` callback. More than
    `_MAX_SITE_COUNT` distinct positions raise `InputError`.
    """

    def __init__(
        self,
        sequences: Collection[Sequence],
        priors: Mapping[str, Prior],
        tick: Callable[[], None] = lambda: None,
    ) -> None:
        device = next(iter(sequences)).device
        sites = to_3d_positions(
            dict.fromkeys(place for one in sequences for place in one.positions_um)
        )
        if len(sites) > _MAX_SITE_COUNT:
            raise InputError(
                f"The sequences use {len(sites):,} distinct atom positions (limit "
                f"{_MAX_SITE_COUNT:,}). Fit fewer sequences at once."
            )
        longest = max(one.duration_us for one in sequences)
        # The resonance may be anywhere in the detuning range, and a flat prior favours no alias.
        reach = max(np.abs(one.atom_detunings_mhz()).max() for one in sequences)
        reach += max(2 / longest, *(max(one.rabi_mhz) for one in sequences))
        # A sweep's outcome is constant over a range of offsets, with false modes at its edges, so
        # sweeps keep the default prior width.
        swept = all(_sweeps(one) for one in sequences if any(one.rabi_mhz))
        width = PRIORS["detuning_offset_mhz"].width if swept else reach
        lit = any(any(shift.envelope_mhz) for one in sequences for shift in one.light_shifts)
        held = ("site ", "crosstalk", "lag_us", "rise_us2")
        chosen = {name: Prior(x.usual) for name, x in PRIORS.items() if name.startswith(held)}
        chosen |= {
            "rabi_scale": PRIORS["rabi_scale"],
            "detuning_offset_mhz": Prior(0.0, width, -reach, reach),
            "c6_scale": Prior(1.0, 0.3, 0.4, 1.8),
            "false_rydberg": Prior(0.0, 0.2, 0.0, 0.9),
            "false_ground": Prior(0.0, 0.3, 0.0, 0.95),
            "rabi_variance": Prior(0.0, 0.02, 0.0, 0.1),
            "detuning_variance_mhz2": Prior(0.0, 0.05, 0.0, 1.0),
            "position_variance_um2": Prior(0.0, 0.04, 0.0, 0.1),
            "light_shift_variance": Prior(0.0, 0.02, 0.0, 0.25),
            "dephasing_per_us": Prior(0.0, 2 / longest, 0.0, 20 / longest),
            **priors,
        }
        for name in chosen.keys() | PRIORS.keys():
            if not lit and ("light_shift" in name or "crosstalk" in name):
                chosen[name] = Prior(PRIORS[name].usual)
        axes = max(len(one.positions_um[0]) for one in sequences)
        channels = max(len(one.light_shifts) for one in sequences)
        super().__init__(device, sites[:, :axes], channels, chosen, tick)

    def add_dense(self, sequence: Sequence, shots: Shots) -> None:
        """Add `shots` to the `DenseProbe` of `sequence`, which is fitted by the next `finish`.

        A new probe's number of noise realisations increases with the number of `shots`.
        """
        if sequence not in self.probes:
            pairs = np.clip(len(shots) // 16, 4, 48 if sequence.size < 15 else 16)
            self.probes[sequence] = DenseProbe(sequence, self.parameter_space, int(pairs))
        self.probes[sequence].add(shots)

    def finish(self) -> None:
        """Refit from the current solution with all noise parameters free.

        Then add the dense probes' excess variance to `covariance`. There is no grid search, which
        would be too slow for dense probes.
        """
        noises = self.parameter_space.get_indices((*NOISE_PARAMETER_NAMES, "dephasing_per_us"))
        self.free[noises] = self.parameter_space.free[noises]
        # With a small step, spurious correlations of the noise draws would dominate the derivative.
        self.parameter_space.nudges[self.parameter_space.get_indices(NOISE_PARAMETER_NAMES)] = (
            _NOISE_DIFFERENCE_STEP
        )
        self.parameter_space.nudges[self.parameter_space.index["dephasing_per_us"]] = (
            _NOISE_DIFFERENCE_STEP / 2
        )
        self._settle([self.parameter_vector, *self.rivals])
        excess = np.zeros_like(self.covariance)
        for probe, linear in self._linear:
            if isinstance(probe, DenseProbe):
                excess[np.ix_(*linear.columns[[0, 0]])] += probe.excess(
                    self.parameter_vector, linear
                )
        self.covariance += (
            self.covariance @ excess @ self.covariance / max(self.reduced_chi_square, 1.0)
        )

    def found(self, quantities: Callable[[Floats], dict[str, Floats]]) -> dict[str, Measured]:
        """Estimate the named `quantities`, with errors widened to cover all alternative modes.

        For a key of `SPREADS`, `quantities` returns a variance, and the result is its square root.
        `quantities` maps parameter vectors shaped (rows, parameters) to a dictionary of values by
        name, each shaped (rows,).
        """
        names = list(quantities(self.parameter_vector[None]))
        measured = self.estimate_quantities(
            lambda points: np.transpose([*quantities(points).values()])
        )
        solutions = quantities(np.array([self.parameter_vector, *self.rivals]))
        values = {}
        for name, one in zip(names, measured, strict=True):
            value, error = one.value, max(one.error, float(np.ptp(solutions[name])))
            if name in SPREADS:
                # Half the distance to the farther endpoint of the variance's 2σ interval.
                ends = np.sqrt(np.clip([value, value - 2 * error, value + 2 * error], 0, inf))
                value, error = ends[0], np.abs(ends - ends[0]).max() / 2
            values[name] = Measured(value=value, error=error)
        return values

    def list_fit_warnings(self) -> list[str]:
        """Return the fit warnings, with a hint on resolving any alternative solutions."""
        found = super().list_fit_warnings()
        if any(fault.startswith("An alternative solution") for fault in found):
            found.append(
                "The standard errors cover all alternative solutions. To distinguish them, add "
                "intermediate points, or another detuning or phase."
            )
        return found

    def variances(self, points: Floats) -> dict[str, Floats]:
        """Return the square of each fitted noise amplitude by lab file key, per row of `points`.

        `points` holds one parameter vector per row, shaped (rows, parameters).
        """
        return {
            key: factor * self.parameter_space.value(name, points)[:, 0]
            for key, (name, factor) in SPREADS.items()
            if self.free[self.parameter_space.index[name]].any()
        }

    def _settle(self, starts: list[Floats]) -> None:
        """Fit from `starts`, and among similar modes select the one nearest to an ideal device.

        `starts` holds the initial parameter vectors, each shaped (parameters,).
        """
        super()._settle(starts)
        drive = self.parameter_space.get_indices(("rabi_scale", "detuning_offset_mhz"))
        nearest, *others = sorted(
            [self.parameter_vector, *self.rivals], key=lambda x: x[drive] @ x[drive]
        )
        if nearest is not self.parameter_vector:
            super()._settle([nearest])
            self.rivals = others

    def _hopped(self, point: Floats) -> Floats:
        """Run the coordinate scans of `DeviceFit`, unless a `DenseProbe` makes them too slow.

        `point` is the parameter vector at which the scans start, shaped (parameters,). It is
        returned unchanged if they are skipped.
        """
        if any(isinstance(probe, DenseProbe) for probe in self.probes.values()):
            return point
        return super()._hopped(point)


def _sweeps(sequence: Sequence) -> bool:
    """Return whether any atom's detuning changes by more than the peak Ω during the drive."""
    driven = scipy.ndimage.binary_dilation(sequence.rabi_mhz)
    return bool(
        np.ptp(sequence.atom_detunings_mhz()[driven], axis=0).max() > max(sequence.rabi_mhz)
    )
