"""What the machine has to offer."""

import os
import resource


def memory_at_hand() -> int:
    """In bytes: the machine's, or less under `ulimit -v`."""
    machine, (cap, _) = (
        os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"),
        resource.getrlimit(resource.RLIMIT_AS),
    )
    return machine if cap == resource.RLIM_INFINITY else min(machine, cap)
