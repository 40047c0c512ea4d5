"""The hardware-agnostic sequence: atom positions, waveforms and compilation provenance."""

from collections import Counter
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pydantic import Field, JsonValue, model_validator

from rydctl.common.arrays import Bits, Flags, Floats
from rydctl.common.bits import parse_bit_rows
from rydctl.common.display import SummaryReprMixin, format_count
from rydctl.common.errors import InputError
from rydctl.common.files import PathLike
from rydctl.common.hashing import HashedAs, define_versioned_field
from rydctl.common.messages import format_excerpt
from rydctl.common.model import Document, Model
from rydctl.problems.problem import Problem
from rydctl.sequences.device import DeviceOrName
from rydctl.sequences.encoding import Encoding
from rydctl.sequences.limits import check_limits
from rydctl.sequences.protocol import Protocol

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class LightShift(Model):
    """One channel's light shift. Atom j is shifted by a(t)·h_j.

    Attributes:
        pattern: the static intensity h_j of each atom, from 0 to 1.
        envelope_mhz: a(t) at each of the sequence's times, in MHz and with the channel's sign.
    """

    pattern: tuple[Annotated[float, Field(ge=0, le=1)], ...]
    envelope_mhz: tuple[float, ...]


class CompiledWith(Model):
    """The provenance of a compiled sequence.

    Attributes:
        encoding, tuner, seed: the effective `encoding`, `optimizer` and `seed` arguments of
            `compile_problem`.
        lab: the content of the lab file used for tuning, if any.
        version: the rydctl version.
        reused_protocol: whether the pulses were initialised from a supplied protocol.
        loop_optimizers: the optimisers of the closed loops that have modified the pulses since.
        compensated_on: the sources of the shots that selected the states on which the detunings
            cancel the unwanted interactions. If empty, the detunings depend on no shots.
    """

    encoding: str
    tuner: str
    seed: int
    lab: dict[str, JsonValue] | None = None
    version: Annotated[str, HashedAs("0.2.0")]  # The value in the first stored hashes.
    reused_protocol: bool = False
    loop_optimizers: tuple[str, ...] = ()
    compensated_on: tuple[str, ...] = define_versioned_field(
        3, (), "Sources of the shots used to adjust the final detunings"
    )

    def notes(self) -> list[str]:
        """Returns sentences that state which simulations or shots influenced the sequence."""
        notes = []
        if self.encoding == "adaptive" and self.tuner == "lbfgs":
            notes.append(
                "A full simulation of the problem tuned the layout and the pulses, so the layout "
                "encodes part of the solution. The default, --encoding fixed, uses only the "
                "weights."
            )
        elif self.tuner in ("array", "patches"):  # "patches" is a stored alias of "array".
            notes.append(
                "Approximate simulations of the array tuned the pulses, and may have set the "
                "spacing and the energy scale. The layout's shape depends only on the weights."
            )
        elif self.tuner != "none" or "model" in self.loop_optimizers:
            notes.append(
                "A full simulation of the problem tuned the pulses. The layout depends only on "
                "the weights."
            )
        if self.compensated_on:
            notes.append(
                "The detunings cancel the unwanted interactions on the competing states in "
                f"{' and '.join(self.compensated_on)}. They add no other bias to any vertex."
            )
        if self.reused_protocol:
            notes.append(
                "The pulses were initialised from a supplied protocol, which a simulation may "
                "have tuned."
            )
        return notes


class Sequence(SummaryReprMixin, Document):
    """Atom positions, light-shift patterns and waveforms, always within the limits of `device`.

    Create one with `compile_problem` or `SequenceBuilder`. Waveforms are piecewise linear, and the
    detuning of atom j is Δ_j(t) = δ(t) + Σ_c a_c(t)·h_cj.

    Attributes:
        format: the file type identifier. Leave it at its default.
        version: the file format version. The default is the newest.
        device: a `Device`, a profile name or a device file.
        labels: the atom labels, in bit order.
        positions_um: one row per atom, with x, y and optionally z in µm.
        times_us: strictly increasing times from 0, in µs. Each is a multiple of the clock period.
        rabi_mhz: Ω at each time, in MHz without 2π. It starts and ends at 0.
        detuning_mhz: the global detuning δ at each time, in MHz.
        light_shifts: a `LightShift` for each channel in use, in the device's channel order.
            Default: none.
        problem, encoding, protocol: the inputs from which it was compiled. Default: none.
        compiled_with: the compilation provenance, which equality ignores. Default: unknown.
        phase_rad: the drive phase in rad, constant from each time to the next. By default it is
            constant throughout.

    Raises:
        LimitError: if it violates the device limits.
        InputError: if its fields are inconsistent.
    """

    format: Literal["rydctl-sequence"] = "rydctl-sequence"
    version: Literal[1, 2, 3] = 3
    device: DeviceOrName
    labels: tuple[str, ...] = Field(min_length=1)
    positions_um: tuple[tuple[float, ...], ...]
    times_us: tuple[float, ...] = Field(min_length=2)
    rabi_mhz: tuple[float, ...]
    detuning_mhz: tuple[float, ...] = Field(description="The global detuning δ(t)")
    light_shifts: tuple[LightShift, ...] = ()
    problem: Problem | None = None
    encoding: Encoding | None = None
    protocol: Protocol | None = None
    compiled_with: CompiledWith | None = define_versioned_field(2)
    phase_rad: tuple[float, ...] | None = define_versioned_field(
        2, None, "Drive phase, constant from each time to the next"
    )

    def _get_summary_fields(self) -> dict[str, object]:
        return {
            "atoms": self.size,
            "duration_us": self.duration_us,
            "device": self.device.name,
            "light_shifts": len(self.light_shifts),
            "problem": self.problem and self.problem.kind,
        }

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Sequence)
            and self._get_comparison_key() == other._get_comparison_key()
        )

    def __hash__(self) -> int:
        return hash(self._get_comparison_key())

    def _get_comparison_key(self) -> tuple[object, ...]:
        return tuple(value for name, value in self if name != "compiled_with")

    @model_validator(mode="after")
    def _validate_fields(self) -> Self:
        self._check_lengths()
        self._check_origin()
        if len(set(self.labels)) != self.size:
            label, occurrence_count = Counter(self.labels).most_common(1)[0]
            raise InputError(
                f"labels contains duplicates: {format_excerpt(label)} occurs {occurrence_count} "
                "times. Use a unique label for each atom."
            )
        if (row_lengths := {len(position) for position in self.positions_um}) not in ({2}, {3}):
            raise InputError(
                "positions_um must have 2 coordinates in every row, or 3 in every row, but its "
                f"row lengths are {format_excerpt(sorted(row_lengths))}."
            )
        if self.times_us[0] != 0:
            raise InputError(
                f"times_us must start at 0 and increase, but times_us[0] is {self.times_us[0]:g}. "
                "Sort it, and shift it to start at 0."
            )
        if (is_out_of_order := np.diff(self.times_us) <= 0).any():
            index = int(is_out_of_order.argmax()) + 1
            raise InputError(
                f"times_us must start at 0 and increase, but times_us[{index}] is "
                f"{self.times_us[index]:.9g} after {self.times_us[index - 1]:.9g}. "
                "Sort it and remove duplicates."
            )
        check_limits(self, self.device)
        return self

    def _check_lengths(self) -> None:
        """Raise `InputError` if a per-atom or per-time field has the wrong length."""
        per_atom_fields: dict[str, tuple[object, ...]] = {"positions_um": self.positions_um}
        per_time_fields = {"rabi_mhz": self.rabi_mhz, "detuning_mhz": self.detuning_mhz}
        if self.phase_rad is not None:
            per_time_fields["phase_rad"] = self.phase_rad
        for index, shift in enumerate(self.light_shifts):
            per_atom_fields[f"light_shifts[{index}].pattern"] = shift.pattern
            per_time_fields[f"light_shifts[{index}].envelope_mhz"] = shift.envelope_mhz
        if self.encoding is not None:
            for name in ("positions_um", "final_detunings_mhz", "start_detunings_mhz"):
                per_atom_fields[f"encoding.{name}"] = getattr(self.encoding, name)
        groups = (
            (per_atom_fields, self.size, "atom"),
            (per_time_fields, len(self.times_us), "time"),
        )
        for fields, expected_length, item_name in groups:
            for name, values in fields.items():
                if len(values) != expected_length:
                    raise InputError(
                        f"{name} has {format_count(len(values), 'entry', 'entries')} for "
                        f"{format_count(expected_length, item_name)}. The counts must be equal."
                    )

    def _check_origin(self) -> None:
        """Raise `InputError` if `problem` or `encoding` is inconsistent with the atoms."""
        ancillas = self.encoding.ancillas if self.encoding else ()
        if self.problem is not None and self.problem.labels + ancillas != self.labels:
            raise InputError(
                f"labels differs from the problem's labels: it is {format_excerpt(self.labels)}; "
                f"expected {format_excerpt(self.problem.labels + ancillas)}. "
                "Recompile the sequence."
            )
        if self.encoding is None:
            return
        if self.encoding.positions_um != self.positions_um:
            index = next(
                index
                for index, position_um in enumerate(self.positions_um)
                if position_um != self.encoding.positions_um[index]
            )
            raise InputError(
                f"positions_um differs from encoding.positions_um in row {index}: "
                f"{format_excerpt(self.positions_um[index])} and "
                f"{format_excerpt(self.encoding.positions_um[index])}. "
                "Change both, or omit `encoding`."
            )
        if invalid_indices := set(self.encoding.flipped) - set(range(self.size)):
            raise InputError(
                f"encoding.flipped must contain atom indices below {self.size} and at least 0, "
                f"but contains {format_excerpt(min(invalid_indices))}. Recompile the sequence."
            )
        for wire in self.encoding.wires:
            source_atoms = (atom for condition in wire.follows for atom, _ in condition)
            if (max_index := max(*wire.ends, *wire.atoms, *source_atoms)) >= self.size:
                raise InputError(
                    f"encoding.wires must contain atom indices below {self.size}, but contains "
                    f"{format_excerpt(max_index)}. Recompile the sequence."
                )

    @property
    def size(self) -> int:
        """The number of atoms."""
        return len(self.labels)

    @property
    def duration_us(self) -> float:
        """The duration of the sequence, in µs."""
        return self.times_us[-1]

    def atom_detunings_mhz(self) -> Floats:
        """Returns Δ_j(t) in MHz, with a row for each time and a column for each atom."""
        detunings_mhz = np.outer(self.detuning_mhz, np.ones(self.size))
        for shift in self.light_shifts:
            detunings_mhz += np.outer(shift.envelope_mhz, shift.pattern)
        return detunings_mhz

    def interactions_mhz(self) -> Floats:
        """Returns the interaction matrix C6 / r_jk⁶ in MHz, shaped (atoms, atoms)."""
        return self.device.interactions_mhz(np.array(self.positions_um))

    def flip_mask(self) -> Bits:
        """Returns one bit per atom: 1 if its Rydberg state represents problem bit 0, else 0.

        `decode` inverts the bits of the atoms marked 1.
        """
        mask = np.zeros(self.size, dtype=np.uint8)
        mask[list(self.encoding.flipped) if self.encoding else []] = 1
        return mask

    def decode(self, bits: ArrayLike) -> NDArray[Any]:
        """Convert atom bits to problem bits, undoing spin flips and dropping ancillas.

        Args:
            bits: an array of shape (shots, atoms), or bitstrings of the atoms. Fractional values,
                such as those of `Calibration.unbias`, are not rounded.

        Returns:
            An array of shape (shots, variables).

        Raises:
            InputError: if a row does not have one bit for each atom.
        """
        atom_bits = parse_bit_rows(bits, self.size)
        variable_count = self.size if self.problem is None else self.problem.size
        return np.where(self.flip_mask(), 1 - atom_bits, atom_bits)[..., :variable_count]

    def broken_wires(self, bits: ArrayLike) -> Flags:
        """Flag the wires whose ancillas are inconsistent with the vertex atoms that `decode` reads.

        Args:
            bits: an array of shape (shots, atoms), or bitstrings of the atoms.

        Returns:
            A boolean array with a row for each shot and a column for each of `encoding.wires`.
        """
        atom_bits = parse_bit_rows(bits, self.size)
        wires = self.encoding.wires if self.encoding else ()
        broken = np.zeros((*atom_bits.shape[:-1], len(wires)), dtype=np.bool_)
        for index, wire in enumerate(wires):
            broken[..., index] = wire.is_broken(atom_bits)
        return broken

    def in_atom_order(self, table: NDArray[Any]) -> NDArray[Any]:
        """Re-index a table from problem bitstrings to atom bitstrings.

        Args:
            table: a value for each of the 2^variables problem bitstrings, such as
                `Problem.cost_table()`.

        Returns:
            A value for each of the 2^atoms atom bitstrings, indexed by the bitstring read as a
            binary number.
        """
        flipped_axes = tuple(int(axis) for axis in np.flatnonzero(self.flip_mask()))
        if (repeat_count := (1 << self.size) // len(table)) > 1:
            table = np.repeat(table, repeat_count)
        return (
            np.flip(table.reshape((2,) * self.size), flipped_axes).ravel()
            if flipped_axes
            else table
        )

    def draw(
        self, *, draw_register: bool = True, fig_name: PathLike | None = None, show: bool = True
    ) -> "Figure | None":  # noqa: UP037
        """Plot the atoms and the waveforms in a new pyplot figure, like Pulser's `Sequence.draw`.

        The panels are those of `plot_atoms` and `plot_pulses`.

        Args:
            draw_register: whether to plot the atoms beside the waveforms. The default is True.
            fig_name: an image file to write or replace, such as "sequence.png". By default, none.
            show: whether to call `pyplot.show`. The default is True.

        Returns:
            The matplotlib figure if `show` is False. Otherwise None, so a notebook shows it once.

        Raises:
            InputError: if `fig_name` has no image suffix or cannot be written.
        """
        from rydctl.report.sequence_plot import draw_sequence

        return draw_sequence(self, draw_register=draw_register, fig_name=fig_name, show=show)

    def require_problem(self) -> Problem:
        """Returns the `Problem`. Raises `InputError` if this sequence was not compiled from one."""
        if self.problem is None:
            raise InputError("This sequence has no `problem`. Create it with `rydctl compile`.")
        return self.problem

    def require_origin(self) -> tuple[Problem, Encoding, Protocol]:
        """Returns the problem, encoding and protocol from which this sequence was compiled.

        Raises:
            InputError: if the sequence was not compiled from a problem.
        """
        if self.encoding is None or self.protocol is None:
            raise InputError(
                "This sequence has no `encoding` and `protocol` to tune. "
                "Create it with `rydctl compile`."
            )
        return self.require_problem(), self.encoding, self.protocol
