"""`map_parallel` and the `RYDCTL_THREADS` setting."""

import threading

import pytest

from rydctl.common.errors import InputError
from rydctl.sim.parallel import get_thread_count, map_parallel


def test_map_parallel_is_concurrent_preserves_order_and_disables_nested_parallelism(monkeypatch):
    monkeypatch.setenv("RYDCTL_THREADS", "3")
    barrier = threading.Barrier(3, timeout=30)

    def wait_at_barrier(item):
        barrier.wait()
        return item, get_thread_count()

    assert map_parallel(wait_at_barrier, iter("abcdef")) == [(item, 1) for item in "abcdef"]
    assert get_thread_count() == 3
    assert map_parallel(wait_at_barrier, []) == []


def test_map_parallel_propagates_exceptions(monkeypatch):
    monkeypatch.setenv("RYDCTL_THREADS", "2")
    with pytest.raises(ZeroDivisionError):
        map_parallel(lambda item: 1 / item, [1, 0, 2])


@pytest.mark.parametrize("setting", ["0", "-1", "all", "1.5"])
def test_get_thread_count_rejects_invalid_setting(monkeypatch, setting):
    monkeypatch.setenv("RYDCTL_THREADS", setting)
    with pytest.raises(InputError, match=f"RYDCTL_THREADS is '{setting}'"):
        get_thread_count()
