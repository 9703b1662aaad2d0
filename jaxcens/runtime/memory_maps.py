"""Linux allows a process only so many memory maps. A compiled kernel holds hundreds, and XLA aborts without them."""

from pathlib import Path

_SAFE_SHARE = 0.6


def are_running_out() -> bool:
    try:
        allowed = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") > _SAFE_SHARE * allowed
    except (OSError, ValueError):
        return False
