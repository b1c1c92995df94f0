"""Where nodes listen, and the rule that anything but loopback needs keys."""

import ipaddress
import re
import socket
from dataclasses import dataclass

from testbed.bench.schema import Bench, RadioSpec
from testbed.bus.keys import controller_keys
from testbed.bus.links import Address
from testbed.errors import BusError, InputError

_HOST_AND_PORT = re.compile(r"(?:tcp://)?(?:(\[[0-9a-f:.]+\]|[\w.-]+|\*)?:)?(\d{1,5}|\*)", re.ASCII)
_LOOPBACK = "127.0.0.1"


@dataclass(frozen=True)
class Endpoint:
    """A TCP host and port."""

    host: str = _LOOPBACK
    port: str = "*"  # "*" lets the system choose a free port

    def __str__(self) -> str:
        return f"tcp://{self.host}:{self.port}"

    @property
    def loopback(self) -> bool:
        """Whether the host is a loopback address. A name never is, since its meaning can change."""
        address = self._address()
        return address is not None and address.is_loopback

    @property
    def wildcard(self) -> bool:
        """Whether the host or the port is left open, so that nothing can connect to it."""
        address = self._address()
        return "*" in (self.host, self.port) or (address is not None and address.is_unspecified)

    def for_binding(self) -> str:
        """Return the endpoint with its name resolved, which ZeroMQ does only when it connects."""
        if self.host == "*" or self._address() is not None:
            return str(self)
        try:
            return str(Endpoint(socket.gethostbyname(self.host), self.port))
        except (OSError, UnicodeError):
            raise BusError(f"{self}: the name is unknown. Give an IP address.") from None

    def _address(self) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
        try:
            return ipaddress.ip_address(self.host.strip("[]"))
        except ValueError:
            return None


def parse_endpoint(text: str, label: str) -> Endpoint:
    """Parse `tcp://HOST:PORT`. The host defaults to loopback. `label` names the key in errors."""
    match = _HOST_AND_PORT.fullmatch(text.strip().lower())
    if match is None or (match[2] != "*" and not 0 < int(match[2]) < 65536):
        raise InputError(f'{label} = "{text}": give "tcp://HOST:PORT", with a port up to 65535.')
    return Endpoint(_LOOPBACK if match[1] in (None, "localhost") else match[1], match[2])


def require_keys(bench: Bench, endpoint: Endpoint, name: str) -> None:
    """Refuse an endpoint beyond loopback on a bench that has no keys."""
    if bench.bus.keys is None and not endpoint.loopback:
        raise InputError(
            f'node "{name}": {endpoint} is not loopback, and the bus switches transmitters on. '
            'Run `testbed keys`, and set keys = "keys" under [bus].'
        )


def node_endpoint(spec: RadioSpec) -> Endpoint:
    """Return a radio's `endpoint`, or a free port on loopback if the bench gives it none."""
    if spec.endpoint is None:
        return Endpoint()
    return parse_endpoint(spec.endpoint, f'radio "{spec.name}": endpoint')


def node_address(bench: Bench, spec: RadioSpec) -> Address:
    """Return how this host reaches the node that `testbed node` runs for `spec`."""
    endpoint = node_endpoint(spec)
    if endpoint.wildcard:
        raise InputError(
            f'radio "{spec.name}": endpoint = "{spec.endpoint}" is no one place. Give the address '
            "and port of the node's host; `testbed node --listen` takes a wildcard."
        )
    require_keys(bench, endpoint, spec.name)
    folder = bench.bus.keys
    return Address(str(endpoint), None if folder is None else controller_keys(folder))


def events_endpoint(bench: Bench) -> Endpoint:
    """Return where a run of this bench publishes its events, which is always on loopback."""
    if bench.bus.events is None:
        return Endpoint()
    endpoint = parse_endpoint(bench.bus.events, "bus.events")
    if not endpoint.loopback:
        raise InputError(
            f'bus.events = "{bench.bus.events}": events are published on loopback only. '
            "Use 127.0.0.1, and forward the port with ssh to watch from elsewhere."
        )
    return endpoint
