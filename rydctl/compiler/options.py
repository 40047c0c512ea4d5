"""Validated compiler options, and resolution of the `device` and `protocol` arguments."""

from typing import Literal, Self

from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt, model_validator

from rydctl.common.arguments import SIZE_LIMITS
from rydctl.common.errors import InputError
from rydctl.common.files import PathLike
from rydctl.common.messages import format_differences
from rydctl.common.model import Model
from rydctl.common.text import prefix_errors_with_path, read_text
from rydctl.corrections.calibration import Calibration, resolve_calibration
from rydctl.sequences.device import Device, is_same_device, load_device, migrate_aquila_grid
from rydctl.sequences.protocol import MIN_CONTROL_POINT_COUNT, Protocol
from rydctl.sequences.sequence import Sequence
from rydctl.sim.lab import Lab

ModelOptimizer = Literal["lbfgs", "paper", "none", "array"]
EncodingName = Literal["adaptive", "fixed", "paper"]
ArrayEmbedding = Literal["direct", "wires"]
EmbeddingName = Literal["auto", "direct", "pinned", "wires"]

DEFAULT_DEVICE = "cs60"
# Atoms per group of a pinned part. Larger groups free more vertices but cost more to simulate.
DEFAULT_PART_ATOM_COUNT = 10


class EmbeddingOptions(Model):
    """Validated options that select how a problem is reduced and embedded."""

    embedding: EmbeddingName
    reduce: bool
    part_atoms: int = Field(ge=2)


class CompileOptions(Model):
    """Options of `compile_problem`, validated before any computation starts."""

    duration_us: PositiveFloat | None
    optimizer: ModelOptimizer | None
    encoding: EncodingName
    points: int | None = Field(ge=MIN_CONTROL_POINT_COUNT, le=200)
    energy_scale_mhz: PositiveFloat | None
    approximate: bool
    keep_positions: bool
    embedding: ArrayEmbedding
    noise_draws: PositiveInt = Field(8, le=SIZE_LIMITS["noise_draws"])
    seed: NonNegativeInt | None
    protocol: Protocol | None
    lab: Lab | None = None

    @model_validator(mode="after")
    def _validate_option_combinations(self) -> Self:
        if self.keep_positions and self.encoding == "adaptive":
            raise InputError(
                "--encoding adaptive moves the atoms, so it cannot be combined with "
                "--keep-positions. Omit one of them."
            )
        if self.embedding == "wires" and (self.keep_positions or self.encoding != "fixed"):
            conflicting_options = ["--keep-positions"] if self.keep_positions else []
            if self.encoding != "fixed":
                conflicting_options.append(f"--encoding {self.encoding}")
            raise InputError(
                "--embedding wires computes its own layout, so it cannot be combined with "
                "--keep-positions or an --encoding other than fixed. "
                f"Omit {' and '.join(conflicting_options)}."
            )
        if self.protocol is not None and self.points is not None:
            raise InputError(
                f"--points {self.points} cannot be combined with --protocol, which defines its "
                "own control points. Omit --points."
            )
        if self.optimizer == "none" and self.lab is not None:
            raise InputError(
                "--lab only affects tuning, so it cannot be combined with --optimizer none. "
                "Omit one of them."
            )
        return self

    @property
    def fixed_energy_scale_mhz(self) -> float | None:
        """The energy scale set by `energy_scale_mhz` or `protocol`, or None if neither sets it."""
        return self.energy_scale_mhz or (self.protocol.energy_scale_mhz if self.protocol else None)


def resolve_target_device(
    device: Device | PathLike | None, lab: Lab | None, calibration: Calibration | PathLike | None
) -> Device:
    """Return the device to compile for, derated by `calibration` if there is one.

    If `device` is None, use the device of `lab` or `calibration`, or `DEFAULT_DEVICE` if both are
    None. Raise `InputError` if these devices conflict, or both `lab` and `calibration` are passed.
    """
    selected_device = None if device is None else load_device(device)
    if (
        selected_device is not None
        and lab is not None
        and not is_same_device(selected_device, lab.device)
    ):
        differences = format_differences(
            dict(migrate_aquila_grid(selected_device)),
            dict(migrate_aquila_grid(lab.device)),
            ("typical",),
        )
        raise InputError(
            f"Device {selected_device.name} differs from the device in the lab file "
            f"({lab.device.name}): {differences}. Omit --device."
        )
    selected_device = selected_device or (lab.device if lab else None)
    if calibration is None:
        return selected_device or load_device(DEFAULT_DEVICE)
    if lab is not None:
        raise InputError(
            "--calibration cannot be combined with --lab: the same errors would be corrected "
            "twice. Pass only one of them."
        )
    resolved_calibration = resolve_calibration(calibration)
    return resolved_calibration.derate(selected_device or resolved_calibration.device)


def resolve_protocol(protocol: Protocol | PathLike) -> Protocol:
    """Return `protocol` itself, or load it from a protocol or sequence file."""
    if isinstance(protocol, Protocol):
        return protocol
    with prefix_errors_with_path(protocol):
        is_sequence = '"times_us"' in read_text(protocol).text
    if is_sequence:
        return Sequence.load(protocol).require_origin()[2]
    return Protocol.load(protocol)
