"""A stand-in for `python` that has the large libraries imported already.

Importing them is most of what a small job or a dry run costs. A server imports them once, and forks a process
for each call, with the caller's arguments, folder, environment and streams. If the caller has another
PYTHONPATH, that process imports fringecal anew. Its `sys.executable` is the stand-in, so Snakemake's jobs
start in the same way.

It takes `-m module` or a script. The process has neither the caller's process group nor its limits, and
ignores what Python reads from the environment as it starts, except PYTHONPATH. Tests of those need the real
Python.
"""

import atexit
import gc
import marshal
import os
import runpy
import select
import shlex
import signal
import socket
import subprocess
import sys
import tempfile
import threading
from contextlib import suppress
from functools import cache
from importlib import import_module

LIBRARIES = (
    "camb",
    "fringecal.cli",
    "fringecal.report.figures.study",
    "fringecal.report.page",
    "fringecal.study.monte_carlo.realisations",
    "fringecal.study.running.invocation",
    "fringecal.study.running.jobs",
    "fringecal.study.running.stages",
    "jinja2",
    "matplotlib.backends.backend_agg",
    "matplotlib.backends.backend_pdf",
    "matplotlib.figure",
    "netCDF4",
    "pydantic.main",
    "scipy.interpolate",
    "scipy.linalg",
    "scipy.optimize",
    "scipy.sparse.csgraph",
    "scipy.spatial",
    "smart_open",
    "snakemake.cli",
    "snakemake.executors.local",
    "snakemake.script",
    "snakemake.workflow",
    "xarray",
    "yte",
)
# Sends its streams and its call, and ends with the status that comes back.
CALLER = """\
import marshal, os, socket, sys
with socket.socket(socket.AF_UNIX) as server:
    server.connect(sys.argv[1])
    socket.send_fds(server, [b"."], [0, 1, 2])
    server.sendall(marshal.dumps((sys.argv[2:], os.getcwd(), dict(os.environ))))
    sys.exit(server.recv(1)[0])
"""


@cache
def executable():
    """The stand-in's path. The first call starts the server, which ends with this process."""
    folder = tempfile.TemporaryDirectory()  # pytest's own folders are too long for a socket
    path, address = (os.path.join(folder.name, name) for name in ("python", "socket"))
    with open(path, "w") as script:
        script.write(f'#!/bin/sh\nexec {shlex.join([sys.executable, "-IS", "-c", CALLER, address])} "$@"\n')
    os.chmod(path, 0o700)
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(address)
        listener.listen()
        server = subprocess.Popen(
            [sys.executable, "-P", __file__, path, str(listener.fileno())],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,  # Python remembers whether it could seek in this, and in a pipe it cannot
            pass_fds=[listener.fileno()],
        )
    atexit.register(folder.cleanup)
    atexit.register(server.communicate)
    return path


def _serve(listener):
    """Returns only in a forked process, with the call that it is to run."""
    while sys.stdin not in select.select([listener, sys.stdin], [], [])[0]:
        caller = listener.accept()[0]
        if not os.fork():
            listener.close()
            return _answer(caller)
        caller.close()
        with suppress(ChildProcessError):
            while os.waitpid(-1, os.WNOHANG)[0]:
                pass
    with suppress(ChildProcessError):
        while True:
            os.wait()
    os._exit(0)


def _answer(caller):
    """Returns the call in a forked process. This one tells the caller how that ended."""
    for number, stream in enumerate(socket.recv_fds(caller, 1, 3)[1]):
        os.dup2(stream, number)
        os.close(stream)
    with caller.makefile("rb") as message:
        call = marshal.load(message)
    if not (child := os.fork()):
        caller.close()
        return call

    def end_with_the_caller():
        caller.recv(1)
        if status is None:
            os.kill(child, signal.SIGKILL)

    status = None
    threading.Thread(target=end_with_the_caller, daemon=True).start()
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    with suppress(OSError):
        caller.send(bytes([status if status >= 0 else 128 - status]))
    os._exit(0)


def _run(words, folder, environment):
    if environment.get("PYTHONPATH") != os.environ.get("PYTHONPATH"):
        for name in [name for name in sys.modules if "fringecal" in name]:
            del sys.modules[name]
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    sys.path[:0] = filter(None, environment.get("PYTHONPATH", "").split(os.pathsep))
    if words[0] == "-m":
        sys.argv[:] = words[1:]
        sys.path.insert(0, folder)
        runpy.run_module(words[1], run_name="__main__", alter_sys=True)
    else:
        sys.argv[:] = words
        sys.path.insert(0, os.path.dirname(os.path.abspath(words[0])))
        runpy.run_path(words[0], run_name="__main__")


def _warm_up():
    for library in LIBRARIES:
        import_module(library)
    # These build their parsers and find their plugins on first use.
    import_module("snakemake.cli").get_argument_parser()
    import_module("matplotlib.mathtext").MathTextParser("path").parse("$x$")
    import_module("xarray").backends.list_engines()
    gc.freeze()  # or each fork's collections would copy the libraries' memory
    gc.set_threshold(100_000)  # no fork lives long


def _status_of(call):
    try:
        _run(*call)
    except SystemExit as end:
        if isinstance(end.code, int | None):
            return end.code or 0
        print(end.code, file=sys.stderr)
        return 1
    except BaseException:
        sys.excepthook(*sys.exc_info())
        return 1
    return 0


def _end(status):
    """As Python ends, but without freeing every object, which takes longer than many jobs do."""
    threading._shutdown()
    atexit._run_exitfuncs()
    sys.stdout.flush()
    sys.stderr.flush()
    os._exit(status)


if __name__ == "__main__":
    _warm_up()
    sys.executable = sys.argv[1]
    _end(_status_of(_serve(socket.socket(fileno=int(sys.argv[2])))))
