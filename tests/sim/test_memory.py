"""The memory check that precedes the allocation of state vectors."""

import pytest

from rydctl.common.errors import InputError
from rydctl.sim import memory


def test_memory_check_applies_parent_cgroup_limit(monkeypatch, tmp_path):
    (tmp_path / "cgroup").write_text("0::/job/step\n", encoding="utf-8")
    (tmp_path / "job/step").mkdir(parents=True)
    (tmp_path / "job/step/memory.max").write_text("max\n", encoding="utf-8")
    (tmp_path / "job/memory.max").write_text(f"{1 << 28}\n", encoding="utf-8")
    monkeypatch.setattr(memory, "_CGROUP_ROOT_DIRECTORY", tmp_path)
    monkeypatch.setattr(memory, "_PROCESS_CGROUP_PATH", tmp_path / "cgroup")
    with pytest.raises(InputError, match=r" 24 atoms \D* 0\.9 GiB"):
        memory.check_state_vector_memory(24)
    with pytest.raises(InputError, match=r" 20 atoms .*RYDCTL_THREADS=1"):
        memory.check_state_vector_memory(20, copy_count=16)
