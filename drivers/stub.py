"""A template driver to copy and implement. See docs/connect-a-device.md.

    rydctl conformance --driver drivers.stub:StubDriver
    rydctl serve --driver drivers.stub:StubDriver

The template runs a simulator instead of an apparatus. Replace the body of each method.
"""

from pathlib import Path

import numpy as np

import rydctl


class StubDriver(rydctl.Driver):
    """A `Driver` that runs each sequence on a simulator."""

    # An abort takes effect between calls of acquire, so each call should last 1 to 2 seconds.
    shots_per_call = 100
    # Delete this line for a real apparatus: it marks the shots as simulated in every record.
    simulated = True

    def __init__(self):
        # The server rejects every sequence that violates the limits in this file.
        self.device = rydctl.load_device(Path(__file__).with_name("device.toml"))
        # To have each `mask` computed:  self.optics = rydctl.Optics.load("optics.toml")
        # To return photons or frames:   self.threshold_photons = 50
        # Connect to instruments here, but change no outputs: another server may be using them.
        self.simulator = rydctl.Simulator(self.device)

    def load_tweezers(self, positions_um, mask):
        """Display `mask.levels` on the trap SLM, or create traps at `positions_um` by other means.

        If the device file has fixed traps, fill those at `self.device.trap_indices(positions_um)`.
        """
        self.positions_um = positions_um
        self.patterns = np.zeros((len(self.device.channels), len(positions_um)))

    def load_light_shift(self, channel, pattern, mask):
        """Display `mask.levels` on the SLM of `channel`.

        `pattern` is the relative intensity at each atom, from 0 to 1.
        """
        self.patterns[channel] = pattern

    def load_waveforms(self, times_us, rabi_mhz, detuning_mhz, envelopes_mhz):
        """Program the AWG, interpolating linearly between the points. Values are in MHz without 2π.

        The detuning of atom j must be detuning_mhz + Σ_c envelopes_mhz[c] * pattern_c[j]. It is
        positive when the laser frequency is above the transition.
        """
        self.sequence = rydctl.Sequence(
            device=self.device,
            labels=[str(atom_index) for atom_index in range(len(self.positions_um))],
            positions_um=self.positions_um.tolist(),
            times_us=times_us.tolist(),
            rabi_mhz=rabi_mhz.tolist(),
            detuning_mhz=detuning_mhz.tolist(),
            light_shifts=[
                rydctl.LightShift(pattern=pattern.tolist(), envelope_mhz=envelope.tolist())
                for pattern, envelope in zip(self.patterns, envelopes_mhz, strict=True)
            ],
        )

    def load_phase(self, phase_rad):
        """Program the drive phase, holding each value of `phase_rad` until the next time point.

        Delete this method if the phase cannot be set. Sequences with phase jumps are then rejected.
        """
        self.sequence = self.sequence.replace(phase_rad=phase_rad.tolist())

    def acquire(self, shots):
        """Load atoms, image them, run the sequence and image them again, `shots` times.

        Include the shots with empty sites. Return one of the following, with the atoms in the order
        of `positions_um`:
        - rydctl.Frames(images, sites_px, psf_sigma_px), with images (shots, 2, rows, columns)
        - an array of photon counts, shaped (shots, 2, atoms)
        - rydctl.Shots(bits, filled), where bit 1 is DARK in the second image: a Rydberg atom
        """
        return self.simulator.run(self.sequence, shots)

    def go_safe(self):
        """Close the shutters and stop the AWG. This must work in any state, even during a shot."""
        self.sequence = None
