"""One libiio connection to a radio: its attributes, and its failures as RadioError."""

import errno
import re
import traceback
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, Literal, NamedTuple

from testbed.errors import InputError, RadioError
from testbed.radio.ad936x.libiio import hushed, load_libiio

# libiio searches for a radio when the address after `ip:` or `usb:` is left out.
_URI = r"ip:[!-9;-~][!-~]*|usb:\d+\.\d+(\.\d+)?|serial:[!-~]+|local:"
# A timeout on our side shows as a broken pipe, the same as a server that died.
_BROKEN = {errno.EPIPE, errno.EBADF, errno.ENOTCONN}
_REJECTED = {errno.ECONNRESET, errno.ECONNREFUSED, errno.ECONNABORTED}
_UNREACHABLE = {errno.EHOSTUNREACH, errno.ENETUNREACH, errno.EHOSTDOWN, errno.ENETDOWN}
# A live radio answers with Linux's error numbers, whatever this host's own are.
_TIMED_OUT = 110
_CLOCK_CURE = (
    "The likely cause is its reference clock: if it is set to an external one, check that signal. "
    "Otherwise power-cycle it"
)
_REFUSALS = {
    _TIMED_OUT: f"its chip did not lock, calibrate or deliver in time. {_CLOCK_CURE}",
    errno.EIO: f"its chip gave an input/output error. {_CLOCK_CURE}",
    errno.ENODEV: f"its driver finds a part of it missing. {_CLOCK_CURE}",
    errno.ENOMEM: "it has no memory for the buffer. Use fewer symbols, or restart it",
}
_CHECK = "Check its power, its cable and its `uri`"
_USB_BUSY = "Only one program can open a `usb:` address. Stop the other, or use the `ip:` address"


class Attr(NamedTuple):
    """The path of an IIO attribute."""

    device: str
    name: str
    kind: Literal["device", "input", "output", "debug", "buffer"] = "device"
    channel: str = ""

    def __str__(self) -> str:
        parts = self.device, "" if self.kind == "device" else self.kind, self.channel, self.name
        return " ".join(filter(None, parts))


# The probe's reply is known beforehand, so a late reply to an earlier request cannot pass for it.
_PROBE, _PROBE_WORD = Attr("ad9361-phy", "ensm_mode_available"), "sleep"


class Connection:
    """A libiio context at one URI. Once `lost`, it refuses every request."""

    def __init__(self, name: str, uri: str) -> None:
        uri = uri.strip()
        if not re.fullmatch(_URI, uri):
            raise InputError(
                f'radio "{name}": uri = "{uri}" is not a whole address, and radios are never '
                "searched for. Give ip:HOST, ip:HOST:PORT or usb:BUS.DEVICE.INTERFACE."
            )
        self.label = f'radio "{name}" at {uri}'
        # A lost connection is never used again: a late reply would pass for the next one.
        self.lost = False
        self.uri = uri
        self._handles: dict[Attr, Any] = {}
        self.iio = load_libiio()
        self._while_open = ExitStack()
        self._while_open.enter_context(hushed())
        try:
            self.context = self.iio.Context(uri)
        except OSError as error:
            self._while_open.close()
            cure = _USB_BUSY if error.errno == errno.EBUSY else _CHECK
            raise RadioError(f"{self.label} cannot be reached: {_why(error)}. {cure}.") from None
        self.devices = {device.name: device for device in self.context.devices}

    def device(self, name: str) -> Any:
        """Return the IIO device of this name, or raise RadioError."""
        if name not in self.devices:
            raise RadioError(
                f"{self.label} has no device {name}, so it is not an AD9361 board with ADI's "
                "firmware. Check its `uri`."
            )
        return self.devices[name]

    def offers(self, attr: Attr) -> bool:
        """Return whether an attribute exists. Debug attributes need a server with debugfs."""
        return attr.name in self._group(attr)

    def read(self, attr: Attr) -> str:
        """Return an attribute's first word, without the unit or phase that may follow."""
        with self.doing(f"read {attr}"):
            return str(self._handle(attr).value).strip().partition(" ")[0]

    def read_if_offered(self, attr: Attr) -> str:
        """Return an attribute's whole text, or nothing if this firmware does not give it."""
        try:
            with self.doing(f"read {attr}"):
                return str(self._handle(attr).value).strip()
        except RadioError:
            if self.lost:
                raise
            return ""

    def number(self, attr: Attr) -> float:
        """Return an attribute's value as a number."""
        text = self.read(attr)
        try:
            return float(text)
        except ValueError:
            raise RadioError(
                f"{self.label}: {attr} reads {text!r}, not a number. Update its firmware."
            ) from None

    def write(self, attr: Attr, value: object) -> None:
        """Write an attribute, without reading it back."""
        with self.doing(f"set {attr} to {str(value)[:24]!r}"):
            self._handle(attr).value = str(value)

    def ensure(self, attr: Attr, value: float | str, tolerance: float = 0.0) -> bool:
        """Write `value` unless the radio holds it, and read it back. Return whether it wrote."""
        if self.holds(attr, value, tolerance):
            return False
        self.write(attr, value)
        self.verify(attr, value, tolerance)
        return True

    def holds(self, attr: Attr, value: float | str, tolerance: float = 0.0) -> bool:
        """Return whether an attribute reads as `value`."""
        if isinstance(value, str):
            return self.read(attr) == value
        return abs(self.number(attr) - value) <= tolerance

    def verify(self, attr: Attr, value: float | str, tolerance: float = 0.0) -> None:
        """Raise RadioError unless an attribute reads as `value`."""
        if not self.holds(attr, value, tolerance):
            raise RadioError(
                f"{self.label}: {attr} was set to {value} but reads {self.read(attr)}. Check its "
                "`board`, and that no other program is using it."
            )

    @contextmanager
    def doing(self, what: str) -> Iterator[None]:
        """Turn libiio's errors in the block into a RadioError that says `what` failed."""
        if self.lost:
            raise RadioError(f"{self.label} has stopped answering. {_CHECK}.")
        try:
            yield
        except BaseException as error:
            # A buffer kept alive by a traceback stays open, and crashes if it outlives its context.
            traceback.clear_frames(error.__traceback__)
            if not isinstance(error, OSError):
                raise
            self.lost = error.errno in _BROKEN | _REJECTED | _UNREACHABLE or not self._is_alive()
            raise RadioError(self._explain(what, error)) from None

    def close(self) -> None:
        """Drop the context. Every buffer must be gone first."""
        self.lost = True
        self._handles.clear()
        self.devices.clear()
        self.context = None
        self._while_open.close()

    def _is_alive(self) -> bool:
        """Probe the radio. Over USB, a dead radio and a failed chip give the same error numbers."""
        with suppress(OSError, RadioError, ValueError):
            return str(self._handle(_PROBE).value).startswith(_PROBE_WORD)
        return False

    def _explain(self, what: str, error: OSError) -> str:
        if self.lost:
            return f"{self.label} stopped answering when asked to {what}: {_why(error)}. {_CHECK}."
        if error.errno == errno.EBUSY:
            return f"{self.label} is in use by another program, and cannot {what}. Stop that one."
        why = _REFUSALS.get(error.errno or 0, f"{_why(error)}. Check its `board` and firmware")
        return f"{self.label} refused to {what}: {why}."

    def _handle(self, attr: Attr) -> Any:
        if attr not in self._handles:
            found = self._group(attr)
            if attr.name not in found:
                raise RadioError(f"{self.label} has no attribute {attr}. Update its firmware.")
            self._handles[attr] = found[attr.name]
        return self._handles[attr]

    def _group(self, attr: Attr) -> Any:
        device = self.device(attr.device)
        if attr.channel:
            channel = device.find_channel(attr.channel, attr.kind == "output")
            return channel.attrs if channel else {}
        kinds = {"debug": device.debug_attrs, "buffer": device.buffer_attrs}
        return kinds.get(attr.kind, device.attrs)


def _why(error: OSError) -> str:
    if error.errno in (errno.EPIPE, errno.ETIMEDOUT):
        return "no answer"
    return str(error.strerror).lower() if error.errno else "no such host or device"
