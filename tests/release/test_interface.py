"""The public interface is backward compatible with the latest release."""

import pytest
import release_surface as surface

import rydctl

# Intentional changes since the latest release. CHANGELOG.md lists the upgrade step of each.
ANNOUNCED_CHANGES = ("optimizer/choices/patches was removed",)


@pytest.fixture
def find_unannounced_changes(released_interface):
    """A function that lists the unannounced breaking changes in a section of interface.json."""
    return lambda section, current_interface: [
        change
        for change in surface.find_breaking_changes(released_interface[section], current_interface)
        if not change.endswith(ANNOUNCED_CHANGES)
    ]


@pytest.fixture(scope="module")
def json_keys(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("rydctl.report.panels.Panel.svg", "")  # No key depends on a rendered plot.
        return surface.collect_json_keys(tmp_path_factory.mktemp("commands"))


def test_python_api_is_backward_compatible(find_unannounced_changes):
    assert find_unannounced_changes("python", surface.describe_python_api()) == []


def test_cli_flags_are_backward_compatible(find_unannounced_changes):
    assert find_unannounced_changes("flags", surface.describe_cli_flags()) == []


def test_json_keys_are_backward_compatible(find_unannounced_changes, json_keys):
    assert find_unannounced_changes("json", json_keys) == []


@pytest.mark.parametrize(
    ("replacement", "expected_change"),
    [
        (lambda: None, "/load_run/path was removed"),
        (lambda directory: None, "/load_run/path was removed"),
        (lambda strict=True, path=None: None, "/load_run/path/position changed from 0 to 1"),
        (lambda *, path: None, "/load_run/path/position was removed"),
        (lambda path, strict: None, "/load_run/strict is newly required"),
    ],
)
def test_compatibility_check_detects_changed_signature(
    find_unannounced_changes, monkeypatch, replacement, expected_change
):
    monkeypatch.setattr(rydctl, "load_run", replacement)
    assert expected_change in find_unannounced_changes("python", surface.describe_python_api())


def test_compatibility_check_detects_removed_and_new_abstract_methods(
    find_unannounced_changes, monkeypatch
):
    monkeypatch.delattr(rydctl.Shots, "kept")
    monkeypatch.setattr(rydctl.Driver, "__abstractmethods__", {"warm_up"})
    changes = find_unannounced_changes("python", surface.describe_python_api())
    assert "/Shots/kept was removed" in changes
    assert "/Driver/abstract methods/warm_up is newly required" in changes
