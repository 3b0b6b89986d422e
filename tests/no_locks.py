"""Processes for which no disk grants locks, or only one folder does, as on some NFS mounts."""

import os
import shutil
import subprocess
import sys

import pytest

REFUSAL = """\
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>
int flock(int file, int operation) {
    char link[64], name[4096] = "", *granting = getenv("LOCKS_ONLY_IN");
    sprintf(link, "/proc/self/fd/%d", file);
    if (granting && readlink(link, name, sizeof name - 1) > 0 && strstr(name, granting) == name) return 0;
    errno = ENOLCK;
    return -1;
}
"""
TRIAL = """\
import errno, fcntl, sys
try:
    fcntl.flock(open(sys.executable), fcntl.LOCK_SH)
except OSError as error:
    print(errno.errorcode[error.errno])
"""


def without_locks(folder):
    """The environment in which `flock` gives ENOLCK, by a library that is compiled into `folder`.

    Files in the folder that the variable LOCKS_ONLY_IN names are spared. It needs the real Python, and not
    `warm_python`.
    """
    if not (compiler := shutil.which("cc") or shutil.which("gcc")):
        pytest.skip("there is no C compiler for the library that refuses locks")
    folder.mkdir(parents=True, exist_ok=True)
    name = "libnolocks.so"
    command = [compiler, "-shared", "-fPIC", "-o", folder / name, "-x", "c", "-"]
    if (built := subprocess.run(command, input=REFUSAL, capture_output=True, text=True)).returncode:
        pytest.skip(f"the library that refuses locks cannot be compiled: {built.stderr}")
    environment = {key: value for key, value in os.environ.items() if key != "HDF5_USE_FILE_LOCKING"}
    # By its bare name, since LD_PRELOAD cannot hold a space.
    for key, first in {"LD_PRELOAD": name, "LD_LIBRARY_PATH": str(folder.absolute())}.items():
        environment[key] = ":".join(filter(None, [first, environment.get(key)]))
    trial = subprocess.run([sys.executable, "-S", "-c", TRIAL], env=environment, capture_output=True)
    if trial.stdout.strip() != b"ENOLCK":
        pytest.skip("this system does not let a preloaded library replace flock")
    return environment
