"""Format detection and parsing of rydctl, Braket, bloqade, QuEra and Pulser files for import."""

from typing import Any

from rydctl.common.errors import BackendError, InputError
from rydctl.common.files import PathLike
from rydctl.common.syntax import has_json_prefix, parse_json
from rydctl.common.text import prefix_errors_with_path, read_text
from rydctl.interop.braket.reading import read_batch, read_task
from rydctl.interop.conversion import Recording
from rydctl.sequences.device import Device
from rydctl.sequences.sequence import Sequence


def read_recordings(path: PathLike, device: Device) -> dict[int, Recording]:
    """Return the recording of each task in the file at `path`, by task index.

    `device` is used for Braket programs, which do not specify one.
    """
    with prefix_errors_with_path(path):
        text = read_text(path).text
        data = parse_json(text) if has_json_prefix(text) or "times_us" not in text else None
    if data is None or (isinstance(data, dict) and "times_us" in data):
        return {0: Recording(Sequence.load(path), None, "rydctl")}
    with prefix_errors_with_path(path):
        try:
            return _parse_recordings(data if isinstance(data, dict) else {}, device)
        except BackendError as error:
            raise InputError(str(error)) from None
        except (LookupError, TypeError, ValueError, AttributeError) as error:
            reason = f"key {error} is missing" if isinstance(error, KeyError) else str(error)
            raise InputError(
                f"The file is incomplete or was edited: {reason}. Export it again with the tool "
                "that created it."
            ) from None


def _parse_recordings(data: dict[str, Any], device: Device) -> dict[int, Recording]:
    """Detect the format of `data` from its keys, and return its recordings by task index."""
    if data.keys() & {"taskMetadata", "hamiltonian", "shot_outputs", "effective_hamiltonian"}:
        return {0: read_task(data, device)}
    if (
        len(data) == 1
        and (type_name := next(iter(data))).startswith("bloqade.")
        and "Batch" in type_name
    ):
        return read_batch(data[type_name], device)
    if not data.keys() & {"operations", "atom_order", "counter"}:
        data = _extract_bitstring_counts(data)
    if data:
        # Imported lazily, because importing Pulser takes seconds.
        from rydctl.interop.pulser.reading import read_results, read_sequence

        if "operations" in data:
            return {0: Recording(read_sequence(data), None, "Pulser")}
        return {0: read_results(data)}
    raise InputError(
        "This is not a Braket task result or program, a saved bloqade batch, QuEra's shot_outputs, "
        "or a Pulser sequence or result. Pass a JSON file in one of these formats."
    )


def _extract_bitstring_counts(data: dict[str, Any]) -> dict[str, Any]:
    """Return {"counter": counts} if `data` contains bitstring counts, and otherwise {}.

    The counts may be at the top level or under any single key, as Pasqal's cloud returns them.
    Raise `InputError` if several keys have counts.
    """
    counts_by_key = {
        name: value
        for name, value in ({"": data} | data).items()
        if isinstance(value, dict) and value and not any(key.strip("01") for key in value)
    }
    if len(counts_by_key) > 1:
        raise InputError(
            "The file has bitstring counts under several keys: "
            f"{', '.join(map(repr, counts_by_key))}. Keep only one."
        )
    return {"counter": counts_by_key.popitem()[1]} if counts_by_key else {}
