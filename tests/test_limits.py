"""How much memory the process may use."""

import pytest

from mixedglm import _limits


@pytest.mark.parametrize(
    "groups, files, expected",
    [
        ("0::/", {"memory.max": "max"}, None),
        (None, {"memory.max": "7"}, 7),
        ("0::/a/b/c", {"a/memory.max": "5", "a/b/memory.max": "max", "a/b/c/memory.max": "9", "d/memory.max": "1"}, 5),
        ("5:cpu:/d\n4:memory:/a/b", {"memory/a/memory.limit_in_bytes": "6", "memory/d/memory.limit_in_bytes": "1"}, 6),
        ("4:memory:/docker/abc\n0::/", {"memory/memory.limit_in_bytes": "8\n"}, 8),
        ("4:cpu,memory:/a", {"cpu,memory/a/memory.limit_in_bytes": "4"}, 4),
    ],
)
def test_memory_limits_of_control_groups(groups, files, expected, tmp_path):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | ({"proc/self/cgroup": groups} if groups else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert min(_limits.cgroup_limits(tmp_path), default=None) == expected
