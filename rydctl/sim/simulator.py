"""The `Backend` implementation that samples shots from a simulated lab."""

from dataclasses import replace

from rydctl.common.arguments import check_count
from rydctl.common.errors import InputError
from rydctl.common.files import PathLike
from rydctl.common.messages import format_differences
from rydctl.common.progress import ProgressCallback, discard_progress
from rydctl.sequences.backend import Backend, check_job
from rydctl.sequences.device import Device, is_same_device, load_device
from rydctl.sequences.sequence import Sequence
from rydctl.sequences.shots import Shots
from rydctl.sim.draws import create_rng
from rydctl.sim.lab import Lab, to_lab
from rydctl.sim.mask_patterns import apply_optics
from rydctl.sim.mps.engine import DEFAULT_BOND_DIMENSION
from rydctl.sim.sampling import ShotSampler


class Simulator(Backend):
    """A `Backend` that simulates an ideal device, or a lab with its error model.

    Args:
        device: a profile name, a device file or a `Device`. Defaults to the device of `lab`, or to
            cs60 without a lab.
        lab: a lab file or a `Lab`, whose errors and noise apply to every shot. By default, none.
        engine: "fast", "qutip", "mps", or by default "auto", which selects "fast" where it is
            faster than "mps". With a state vector, each shot has its own noise realisation. With
            "mps", the shots of a job share 8 to 64 realisations, and empty sites are approximated;
            see docs/large-arrays.md.
        tolerance: the bound on the total variation distance of a state-vector evolution, by default
            1e-4.
        seed: seeds the generator for jobs that have no seed of their own. By default it is random.
        bond: the bond dimension of "mps", by default 16. Use `simulate` to estimate its error.

    Raises:
        InputError: if `device` differs from the device of `lab`.
    """

    simulated = True
    largest_batch = 100_000

    def __init__(
        self,
        device: Device | PathLike | None = None,
        *,
        lab: Lab | PathLike | None = None,
        engine: str = "auto",
        tolerance: float | None = None,
        seed: int | None = None,
        bond: int = DEFAULT_BOND_DIMENSION,
    ) -> None:
        check_count("bond", bond or 0, 2)
        self._lab = Lab(device=load_device(device or "cs60")) if lab is None else to_lab(lab)
        if device is not None and not is_same_device(requested := load_device(device), self.device):
            differences = format_differences(
                requested.model_dump(), self.device.model_dump(), ("name", "typical")
            )
            detail = f": {differences}" if differences else ""
            raise InputError(
                f"device ({requested.name}) differs from the lab's device ({self.device.name})"
                f"{detail}. Pass only lab."
            )
        self._sampler = ShotSampler(self._lab, engine, tolerance, bond)
        self._rng = create_rng(seed)

    @property
    def device(self) -> Device:
        """The simulated device, whose limits every sequence must satisfy."""
        return self._lab.device

    def run(
        self,
        sequence: Sequence,
        shots: int,
        *,
        job_id: str | None = None,
        seed: int | None = None,
        progress: ProgressCallback = discard_progress,
    ) -> Shots:
        """Simulate a sequence and sample shots from it.

        Args:
            sequence: the `Sequence` to run.
            shots: the number of shots.
            job_id: ignored, because the simulator stores no jobs. By default, none.
            seed: makes the shots reproducible, independently of earlier jobs. By default the
                simulator's generator is used.
            progress: a callback that receives the stage name, the completed work and the total
                work. By default progress is not reported.

        Returns:
            The `Shots`.

        Raises:
            LimitError: if `sequence` violates a limit of the device.
            InputError: if `shots` is out of range, the sequence assumes a different C6, or there is
                insufficient memory.
        """
        check_job(sequence, shots, self.device)
        rng = self._rng if seed is None else create_rng(seed)
        sequence_arrays = apply_optics(sequence, self._lab.optics)
        true_shots = self._sampler.sample_shots(sequence_arrays, shots, rng, progress)
        if (camera := self._lab.camera) is None:
            return true_shots
        return replace(camera.read(sequence.positions_um, true_shots, rng), draws=true_shots.draws)
