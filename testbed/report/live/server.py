"""The live page's server, on loopback. It answers only GET, and only to its own host names."""

import asyncio
import importlib.util
import logging
import socket
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from tornado.httpserver import HTTPServer
from tornado.web import Application, HTTPError, RequestHandler, StaticFileHandler

from testbed.bench.schema import Bench
from testbed.bus.events import follow
from testbed.errors import BusError, InputError
from testbed.report.live.state import LiveState

_HOSTS = ("127.0.0.1", "localhost", "[::1]")
_POLICY = "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data:"
_IDLE_TIMEOUT_S = 30
_RETRY_S = 0.2


class _Guarded(RequestHandler):
    SUPPORTED_METHODS = ("GET",)

    def prepare(self) -> None:
        # Any web site can point a name of its own at loopback.
        if self.request.host_name not in _HOSTS or "Host" not in self.request.headers:
            raise HTTPError(403)

    def set_default_headers(self) -> None:
        self.set_header("Content-Security-Policy", _POLICY)
        self.set_header("X-Content-Type-Options", "nosniff")
        self.set_header("Cache-Control", "no-cache")


class _Files(_Guarded, StaticFileHandler):
    pass


class _State(_Guarded):
    def get(self) -> None:
        edition = self.get_query_argument("edition", "")
        known = int(edition) if edition.isdecimal() and len(edition) < 16 else None
        self.write(self.settings["state"].as_json(known))


@contextmanager
def serving(bench: Bench | None, pid: int | None, port: int = 0) -> Iterator[str]:
    """Yield the address of a page that follows a bench's runs, or those of one process."""
    try:
        listener = socket.create_server((_HOSTS[0], port))
    except OSError as error:
        raise InputError(f"{error.strerror}. Give --port another, or leave it out.") from None
    listener.setblocking(False)
    logging.getLogger("tornado").setLevel(logging.ERROR)
    state, stop = LiveState(), threading.Event()

    async def serve() -> None:
        server = HTTPServer(
            _application(state), idle_connection_timeout=_IDLE_TIMEOUT_S, max_body_size=1024
        )
        server.add_socket(listener)
        await asyncio.to_thread(_watch, bench, pid, state, stop)
        server.stop()
        await server.close_all_connections()

    thread = threading.Thread(target=lambda: asyncio.run(serve()), daemon=True)
    try:
        thread.start()
        yield f"http://{_HOSTS[0]}:{listener.getsockname()[1]}/"
    finally:
        stop.set()
        thread.join()


def _application(state: LiveState) -> Application:
    bokeh = importlib.util.find_spec("bokeh")  # Only its scripts are needed, so it is not imported.
    assert bokeh and bokeh.origin
    scripts = {"path": Path(bokeh.origin).parent / "server/static/js"}
    own = {"path": Path(__file__).parent, "default_filename": "index.html"}
    return Application(
        [
            (r"/state", _State),
            (r"/(bokeh(?:-api)?\.min\.js)", _Files, scripts),
            (r"/(|page\.js|page\.css)", _Files, own),
        ],
        state=state,
    )


def _watch(bench: Bench | None, pid: int | None, state: LiveState, stop: threading.Event) -> None:
    """Follow one run after another."""
    while not stop.is_set():
        try:
            with closing(follow(bench, pid, None, lambda _: None)) as events:
                for received in events:
                    if stop.is_set():
                        return
                    if received:
                        state.update(received.event)
        except BusError as error:
            state.lose(str(error))
        stop.wait(_RETRY_S)
