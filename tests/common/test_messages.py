from rydctl.common.messages import format_differences


def test_format_differences_lists_both_values_of_changed_keys():
    first = {"max_atoms": 10, "name": "a", "clock_ns": 1}
    second = {"max_atoms": 20, "name": "b", "clock_ns": 1}
    assert format_differences(first, second, ["name"]) == "`max_atoms` is 10 and 20"
    assert format_differences(first, first) == ""


def test_format_differences_omits_values_with_identical_excerpts():
    first = {"traps_um": [*range(50), 0]}
    second = {"traps_um": [*range(50), 1]}
    assert format_differences(first, second) == "`traps_um` differs"
