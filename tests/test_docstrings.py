"""Every public docstring is complete, and its examples pass as doctests."""

import ast
import dataclasses
import doctest
import inspect
import re
import textwrap

import pytest
from docutils import nodes
from docutils.core import publish_doctree
from sphinx.ext.napoleon import Config, GoogleDocstring

import rydctl

UNITS_BY_SUFFIX = {
    "_mhz_per_us": "MHz/µs",
    "_ghz_um6": "GHz·µm⁶",
    "_mhz": "MHz",
    "_us": "µs",
    "_ns": "ns",
    "_s": "seconds",
    "_nm": "nm",
    "_um": "µm",
    "_mm": "mm",
    "_px": "pixel",
    "_rad": "rad",
}
ENTRY_POINTS = [
    "read_problem",
    "compile_problem",
    "export_sequence",
    "simulate",
    "run_sequence",
    "optimize",
    "solve",
    "calibrate",
    "serve",
    "run_scan",
    "run_sweep",
]
# Only rydctl constructs these types, so the defaults of their fields need no documentation.
RESULT_TYPE_NAMES = {
    "Calibration",
    "CompiledWith",
    "Evaluation",
    "LayoutReport",
    "Mask",
    "Observables",
    "Run",
    "RunResult",
    "Simulation",
}


def iter_public_objects():
    """Yield (name, object) for `__all__`, and for the methods and properties defined in rydctl."""
    for name in rydctl.__all__:
        yield name, (public_object := getattr(rydctl, name))
        for member_name in dir(public_object) if inspect.isclass(public_object) else ():
            attribute = inspect.getattr_static(public_object, member_name, None)
            function = getattr(attribute, "fget", None) or getattr(attribute, "__func__", attribute)
            is_rydctl_function = inspect.isfunction(function) and function.__module__.startswith(
                "rydctl"
            )
            if is_rydctl_function and not member_name.startswith("_"):
                yield f"{name}.{member_name}", getattr(public_object, member_name)


PUBLIC_OBJECTS = dict(iter_public_objects())


def inspect_parameters(public_object):
    """Return {name: whether it has a default} for the parameters or fields of `public_object`."""
    if hasattr(public_object, "model_fields"):
        return {name: not field.is_required() for name, field in public_object.model_fields.items()}
    function = (
        vars(public_object).get("__init__") if inspect.isclass(public_object) else public_object
    )
    if not callable(function) or (
        inspect.isclass(public_object) and function.__module__ == "typing"
    ):
        return {}
    return {
        name: parameter.default is not parameter.empty
        for name, parameter in inspect.signature(function).parameters.items()
        if name != "self" and not name.startswith("_")
    }


def parse_docstring_fields(docstring):
    """Return the text of each napoleon field, keyed by "param NAME", "raises ERROR" and so on."""
    markup = str(GoogleDocstring(docstring, Config(napoleon_use_ivar=True)))
    document = publish_doctree(
        markup, settings_overrides={"report_level": 5, "docinfo_xform": False}
    )
    fields = {}
    for title, body in document.findall(nodes.field):
        field_type, _, names = title.astext().partition(" ")
        fields |= {f"{field_type} {name}".strip(): body.astext() for name in names.split(", ")}
    return fields


def find_omissions(public_object, *, require_defaults=True):
    """Yield each item that the docstring of `public_object` fails to document."""
    docstring = inspect.getdoc(public_object) or ""
    if not docstring:
        yield "a docstring"
    fields = parse_docstring_fields(docstring)
    for name, has_default in inspect_parameters(public_object).items():
        unit = next((unit for suffix, unit in UNITS_BY_SUFFIX.items() if name.endswith(suffix)), "")
        description = fields.get(f"param {name}") or fields.get(f"ivar {name}")
        if not description:
            yield name
        elif unit not in description:
            yield f"the unit of {name}"
        elif require_defaults and has_default and "default" not in description.lower():
            yield f"the default of {name}"
    if "rtype" in fields:
        yield "a Returns section without a colon (napoleon parses the text before it as a type)"
    if inspect.isroutine(public_object):
        documents_result = "returns" in fields or docstring.startswith("Returns")
        if inspect.signature(public_object).return_annotation is not None and not documents_result:
            yield "the result"
        raised_errors = set(re.findall(r"raise (\w+Error)\(", inspect.getsource(public_object)))
        yield from sorted(error for error in raised_errors if error not in docstring)


def has_own_docstring(public_object):
    """Return whether the source has a docstring. Dataclasses generate `__doc__` if it is absent."""
    return bool(
        ast.get_docstring(ast.parse(textwrap.dedent(inspect.getsource(public_object))).body[0])
    )


def test_public_names_have_explicit_docstrings():
    assert [name for name in rydctl.__all__ if not has_own_docstring(PUBLIC_OBJECTS[name])] == []


def test_public_docstrings_document_parameters_units_defaults_results_and_errors():
    omissions = {
        name: list(find_omissions(public_object, require_defaults=name not in RESULT_TYPE_NAMES))
        for name, public_object in PUBLIC_OBJECTS.items()
    }
    assert {"solve", "Sequence.save", "Sequence.duration_us", "Lab.load"} <= omissions.keys()
    assert {name: missing for name, missing in omissions.items() if missing} == {}


@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_entry_point_docstring_has_raises_section_and_example(name):
    assert any(
        key.startswith("raises ")
        for key in parse_docstring_fields(inspect.getdoc(PUBLIC_OBJECTS[name]))
    )
    assert f"rydctl.{name}(" in PUBLIC_OBJECTS[name].__doc__


@pytest.mark.parametrize(
    "name", [name for name, value in PUBLIC_OBJECTS.items() if ">>>" in (value.__doc__ or "")]
)
def test_docstring_example_passes_doctest(name, example_directory):
    example = doctest.DocTestParser().get_doctest(
        inspect.getdoc(PUBLIC_OBJECTS[name]), {}, name, None, 0
    )
    report = []
    assert not doctest.DocTestRunner().run(example, out=report.append).failed, "".join(report)


def test_find_omissions_detects_each_omission_type():
    def apply_delay(atoms, time_us, shots=1) -> int:
        """Apply a delay.

        Args:
            time_us: the duration.
            shots: the shot count.
        """
        raise ValueError(atoms)

    @dataclasses.dataclass
    class Undocumented:
        value: int

    expected = ["atoms", "the unit of time_us", "the default of shots", "the result", "ValueError"]
    assert list(find_omissions(apply_delay)) == expected
    assert list(find_omissions(Undocumented)) == ["value"]
    assert not has_own_docstring(Undocumented)
