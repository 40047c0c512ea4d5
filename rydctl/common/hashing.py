"""Content hashes that are stable across releases.

Paid tasks, server jobs and sweep cells are keyed by a hash of the sequence or cell. A run can look
them up after an upgrade only if equal content still has the same hash. The hashed JSON therefore
omits unused newer fields, and contains neither the newest format version nor the current release
number.
"""

import hashlib
from dataclasses import dataclass
from typing import Any

from pydantic import Field

from rydctl.common.model import Document, Model


@dataclass(frozen=True)
class HashedAs:
    """Annotation for a field that is hashed as the constant `value`, whatever it contains."""

    value: str


def define_versioned_field(
    version: int, default: Any = None, description: str | None = None
) -> Any:
    """Declare a field that format `version` added to a hashed model.

    The field is not serialised while it equals `default`, so it changes no existing hash.
    """
    return Field(
        default,
        description=description,
        exclude_if=lambda value: value == default,
        json_schema_extra={"since": version},
    )


def compute_hash(model: Model, prefix: str = "") -> str:
    """Return the hexadecimal SHA-256 of `prefix` followed by the normalised JSON of `model`."""
    normalized_model, _ = _normalize_value(model)
    return hashlib.sha256((prefix + normalized_model.model_dump_json()).encode()).hexdigest()


def _normalize_value(value: Any) -> tuple[Any, int]:
    """Return a copy of `value` for hashing, and the oldest format version that can represent it.

    In the copy, each `HashedAs` field holds its constant, and each document has the oldest version
    that supports the fields it uses.
    """
    if isinstance(value, tuple) and value and isinstance(value[0], Model):
        items, versions = zip(*map(_normalize_value, value), strict=True)
        return items, max(versions)
    if not isinstance(value, Model):
        return value, 1
    updates, version = {}, 1
    for name, field in type(value).model_fields.items():
        field_value = getattr(value, name)
        updates[name], nested_version = _normalize_value(field_value)
        version = max(version, nested_version)
        if isinstance(extra := field.json_schema_extra, dict) and field_value != field.default:
            version = max(version, int(str(extra["since"])))
        for marker in field.metadata:
            if isinstance(marker, HashedAs):
                updates[name] = marker.value
    if isinstance(value, Document):
        # A nested document is versioned separately, and does not affect its container's version.
        return value.model_copy(update=updates | {"version": version}), 1
    return value.model_copy(update=updates), version
