"""A stand-in for `python` that saves each command the second or two that its imports take.

A server imports the whole package once, and forks for each command. The fork takes the caller's
arguments, folder, environment and standard streams, and ends as any Python process does. It is
neither the caller's child nor in its process group, so a test of signals, of limits or of what a
command imports has to start a real process.

    forked.py serve DESCRIPTOR        serves the listening socket with this descriptor
    forked.py SOCKET -m MODULE ...    runs a module in a fork
    forked.py SOCKET SCRIPT ...       runs a script in a fork

Most imports are inside the functions, so that a caller starts quickly.
"""

import json
import os
import signal
import socket
import sys

# The package imports these only when it needs them.
_LATE_IMPORTS = "filelock matplotlib.backends.backend_svg rich.console rich.table scipy.signal"


def call(address, arguments):
    """Have the server run Python with these arguments, and return the exit status."""
    with socket.socket(socket.AF_UNIX) as server, server.makefile() as reply:
        server.connect(address)
        socket.send_fds(server, [b"\n"], [0, 1, 2])
        request = [arguments, os.path.realpath("."), dict(os.environ)]
        server.sendall(json.dumps(request).encode() + b"\n")
        signal.signal(signal.SIGTERM, lambda *_: server.shutdown(socket.SHUT_WR))
        return int(reply.read())


def import_everything():
    import gc
    import importlib
    import pkgutil

    import testbed

    modules = [module.name for module in pkgutil.walk_packages(testbed.__path__, "testbed.")]
    for name in [*modules, *_LATE_IMPORTS.split()]:
        if not name.endswith("__main__"):
            importlib.import_module(name)
    gc.freeze()  # Otherwise each fork's collector would touch, and so copy, all of this.


def fork_for_callers(listener):
    """Fork for each caller until the standard input ends. Only a fork returns, with its caller."""
    import select
    from contextlib import suppress

    def reap(*_):
        with suppress(ChildProcessError):
            while os.waitpid(-1, os.WNOHANG)[0]:
                pass

    signal.signal(signal.SIGCHLD, reap)
    while sys.stdin not in select.select([listener, sys.stdin], [], [])[0]:
        caller, _ = listener.accept()
        if os.fork() == 0:
            listener.close()
            signal.signal(signal.SIGCHLD, signal.SIG_DFL)
            return caller
        caller.close()
    sys.exit()


def supervise(pid, caller):
    """Send the caller a process's exit status. If the caller hangs up, terminate the process."""
    import threading

    def terminate_on_hang_up():
        caller.recv(1)
        os.kill(pid, signal.SIGTERM)

    threading.Thread(target=terminate_on_hang_up, daemon=True).start()
    status = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
    try:
        caller.sendall(str(status).encode())
    finally:
        os._exit(0)


def start_up_settings(environment):
    """Return the variables that Python reads only as it starts, which a fork cannot take up."""
    return {name: value for name, value in environment.items() if name.startswith("PYTHON")}


def run_for(caller):
    """Run what the caller asks for, in a second fork that this process supervises."""
    import runpy
    from pathlib import Path

    streams = socket.recv_fds(caller, 1, 3)[1]
    with caller.makefile() as request:
        arguments, folder, environment = json.loads(request.readline())
    if pid := os.fork():
        supervise(pid, caller)
    caller.close()
    for number, stream in enumerate(streams):
        os.dup2(stream, number)
        os.close(stream)
    os.chdir(folder)
    if start_up_settings(environment) != start_up_settings(os.environ):
        os.execve(sys.executable, [sys.executable, *arguments], environment)
    os.environ.clear()
    os.environ.update(environment)
    if arguments[0] == "-m":
        sys.argv = arguments[1:]
        sys.path.insert(0, folder)
        runpy.run_module(arguments[1], run_name="__main__", alter_sys=True)
    else:
        sys.argv = arguments
        sys.path.insert(0, str(Path(arguments[0]).resolve().parent))
        runpy.run_path(arguments[0], run_name="__main__")


if __name__ == "__main__":
    if sys.argv[1] == "serve":
        import_everything()
        run_for(fork_for_callers(socket.socket(fileno=int(sys.argv[2]))))
    else:
        sys.exit(call(sys.argv[1], sys.argv[2:]))
