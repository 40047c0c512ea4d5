import inspect

import pytest

import rydctl

STORED_TYPES = (rydctl.Sequence, rydctl.Problem, rydctl.Calibration, rydctl.Run, rydctl.Observables)
OBJECT_FUNCTION_NAMES = [
    name
    for name in rydctl.__all__
    if inspect.isfunction(function := getattr(rydctl, name))
    and next(iter(inspect.signature(function).parameters.values())).annotation
    in (*STORED_TYPES, rydctl.Shots, rydctl.Mask, rydctl.Problem | rydctl.Sequence)
]


@pytest.mark.parametrize("name", OBJECT_FUNCTION_NAMES)
def test_public_function_rejects_path_in_object_parameter_and_names_loader(name, tmp_path):
    function = getattr(rydctl, name)
    first_parameter, *other_parameters = inspect.signature(function).parameters.values()
    required_arguments = {
        parameter.name: tmp_path / "out"
        for parameter in other_parameters
        if parameter.default is parameter.empty
    }
    with pytest.raises(
        rydctl.InputError, match=rf"{first_parameter.name} has type str.* rydctl\.\w+"
    ):
        function("seq.json", **required_arguments)


def test_simulator_rejects_path_passed_as_sequence():
    with pytest.raises(rydctl.InputError, match=r"Sequence\.load"):
        rydctl.Simulator().run("seq.json", 10)


def test_library_does_not_forward_options_through_locals(repository_root):
    # mypy cannot check options that are forwarded through locals().
    source_paths = (repository_root / "rydctl").rglob("*.py")
    assert [path.name for path in source_paths if "locals()" in path.read_text("utf-8")] == []
