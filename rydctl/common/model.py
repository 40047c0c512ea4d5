"""Base classes for validated models and versioned file formats."""

from contextvars import ContextVar
from pathlib import Path
from typing import Any, NamedTuple, Self

from pydantic import (
    BaseModel,
    ConfigDict,
    ValidationError,
    ValidationInfo,
    model_validator,
)
from pydantic_core import InitErrorDetails, PydanticCustomError

from rydctl.common.errors import InputError, emit_warning
from rydctl.common.files import PathLike, write_text
from rydctl.common.messages import find_closest_match, format_excerpt
from rydctl.common.numeric_validation import iter_numeric_errors
from rydctl.common.syntax import has_json_prefix, parse_json, parse_toml
from rydctl.common.text import prefix_errors_with_path, read_text
from rydctl.common.validation_messages import CUSTOM_ERROR_TYPE, format_validation_error

document_directory: ContextVar[Path] = ContextVar("document_directory", default=Path())
"""Base directory for relative paths in the document that is being loaded."""


class _SourceFile(NamedTuple):
    """Validation context: the file from which the data was read."""

    path: PathLike
    is_toml: bool


def _construct_model(cls: type[Model], /, **fields: Any) -> Model:
    """Route a constructor call through `from_data`, so invalid fields raise `InputError`."""
    return cls.from_data(fields)


# A custom __init__ would also run for nested models, and their errors would lose the key path.
_InputErrorMetaclass: Any = type(
    "_InputErrorMetaclass", (type(BaseModel),), {"__call__": _construct_model}
)


class Model(BaseModel, metaclass=_InputErrorMetaclass):  # type: ignore[metaclass]
    """Immutable model that rejects unknown keys and non-finite numbers with `InputError`.

    Numeric fields also reject strings, booleans and magnitudes that are implausible for the unit in
    the field name.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @classmethod
    def from_data(cls, data: object) -> Self:
        """Validate parsed data and construct the model.

        Args:
            data: a dictionary of the fields, as parsed from JSON or TOML.

        Returns:
            The validated model.

        Raises:
            InputError: if validation fails. The message names each invalid key.
        """
        return cls._validate_data(data, None)

    def replace(self, **changes: Any) -> Self:
        """Return a validated copy with some fields replaced.

        Args:
            changes: the new field values, by name.

        Returns:
            The modified copy.

        Raises:
            InputError: if the copy fails validation.
        """
        return self.from_data(
            {name: getattr(self, name) for name in type(self).model_fields} | changes
        )

    @classmethod
    def _validate_data(cls, data: object, source_file: _SourceFile | None) -> Self:
        """Validate `data`, converting pydantic's `ValidationError` to `InputError`."""
        try:
            return cls.model_validate(data, context=source_file)
        except ValidationError as error:
            raise InputError(format_validation_error(cls, error)) from None

    @classmethod
    def _preprocess_data(cls, data: dict[str, Any]) -> dict[str, Any]:
        """Transform `data` before validation. Subclasses override this hook."""
        return data

    @model_validator(mode="before")
    @classmethod
    def _validate_numeric_fields(cls, data: Any, info: ValidationInfo) -> Any:
        """Preprocess `data`, then check the type and the magnitude of each numeric field.

        For a TOML file, also warn of each value outside its `warning_bounds`.
        """
        if not isinstance(data, dict):
            return data
        data = cls._preprocess_data(data)
        source_file = info.context if isinstance(info.context, _SourceFile) else None
        errors = [
            InitErrorDetails(
                type=PydanticCustomError(CUSTOM_ERROR_TYPE, "{message}", {"message": message}),
                loc=(name,),
                input=data[name],
            )
            for name, message in iter_numeric_errors(
                cls, data, is_from_file=source_file is not None
            )
        ]
        if errors:
            # Unlike an InputError, this accumulates the key path through the enclosing models.
            raise ValidationError.from_exception_data(cls.__name__, errors)
        # Warn only for TOML, which is written by hand. JSON is usually generated.
        if source_file and source_file.is_toml:
            for name, warning in iter_numeric_errors(
                cls, data, is_from_file=True, use_warning_bounds=True
            ):
                emit_warning(f"{source_file.path}: {name} {warning} The value is used unchanged.")
        return data


class Document(Model):
    """A model with a versioned file format. Subclasses declare literal `format` and `version`.

    Older versions are migrated on load. Files are always written in the newest version.
    """

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Load and validate a file of this format.

        Args:
            path: a TOML or JSON file. The encoding and any compression are detected.

        Returns:
            The validated document.

        Raises:
            InputError: if the file is missing, invalid, of another format, or from a newer release.
        """
        with prefix_errors_with_path(path):
            decoded = read_text(path)
            source_file = _SourceFile(path, is_toml=not has_json_prefix(decoded.text))
            # Text without any key is reported as a wrong file type, not as a TOML syntax error.
            has_keys = not source_file.is_toml or "=" in decoded.text
            data = (
                (parse_toml if source_file.is_toml else parse_json)(decoded.text)
                if has_keys
                else None
            )
            if not isinstance(data, dict) or not any(
                find_closest_match(key, cls.model_fields) for key in data
            ):
                expected_format = cls._get_field_default("format")
                message = f"This is not a {expected_format} file. Check the path."
                if expected_format == "rydctl-sequence":
                    message += " `rydctl compile` creates one from a graph."
                raise InputError(message)
            data.pop("$schema", None)
            decoded.warn_on_fallback_encoding(path, data)
            # A missing `version` means version 1, not the newest version.
            token = document_directory.set(Path(path).parent)
            try:
                return cls._validate_data({"version": 1} | data, source_file)
            finally:
                document_directory.reset(token)

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the document to a JSON file.

        Args:
            path: the output path.
            overwrite: whether to replace an existing file. The default is False.

        Raises:
            InputError: if the file exists and `overwrite` is False.
            RydctlError: if writing fails.
        """
        write_text(path, self.model_dump_json(indent=1) + "\n", overwrite=overwrite)

    @classmethod
    def _migrate_data(cls, version: int, data: dict[str, Any]) -> dict[str, Any]:
        """Return `data` migrated from `version` to `version` + 1. Subclasses override this hook.

        A version that only adds fields needs no migration.
        """
        return data

    @classmethod
    def _get_field_default(cls, field_name: str) -> Any:
        return cls.model_fields[field_name].default

    @classmethod
    def _preprocess_data(cls, data: dict[str, Any]) -> dict[str, Any]:
        """Reject other formats and newer versions, and migrate `data` to the newest version.

        `data` is returned unchanged if its `version` is not a positive integer.
        """
        expected_format = cls._get_field_default("format")
        actual_format = data.get("format")
        if (
            isinstance(actual_format, str)
            and actual_format != expected_format
            and actual_format.startswith("rydctl-")
        ):
            raise InputError(
                f"This is a {format_excerpt(actual_format)} file; expected a {expected_format!r} "
                "file. Check the path, or correct the `format` key."
            )
        if actual_format is None and "nodes" in data:
            raise InputError(
                f"This is a graph; expected a {expected_format!r} file. "
                "Check the path; `rydctl compile` creates a sequence from a graph."
            )
        if actual_format is None and "operations" in data:
            raise InputError(
                f"This is a Pulser sequence; expected a {expected_format!r} file. Pass the file "
                "from which it was exported, or convert it with `rydctl import`."
            )
        version = data.get("version")
        newest_version = cls._get_field_default("version")
        if type(version) is not int or version < 1:
            return data
        if version > newest_version:
            raise InputError(
                f"This {expected_format} file has version {format_excerpt(version)}, from a newer "
                f"rydctl; this release reads up to version {newest_version}. Upgrade rydctl."
            )
        for source_version in range(version, newest_version):
            data = cls._migrate_data(source_version, data)
        return data | {"version": newest_version}
