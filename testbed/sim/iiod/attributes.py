"""IIO devices, channels and attributes, and the XML that describes them to a client."""

import errno
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import NoReturn
from xml.etree.ElementTree import Element, SubElement, tostring

# Without a DTD, libxml2 complains on the client's terminal.
_CHILDREN = {
    "context": "(context-attribute | device)*",
    "device": "(channel | attribute | buffer-attribute | debug-attribute)*",
    "channel": "(scan-element | attribute)*",
}
_FIELDS = {
    "context": ("name", "description"),
    "context-attribute": ("name", "value"),
    "device": ("id", "name"),
    "channel": ("id", "name", "type"),
    "scan-element": ("index", "format"),
    "attribute": ("name", "filename"),
    "buffer-attribute": ("name",),
    "debug-attribute": ("name",),
}


class IioError(Exception):
    """The errno with which the kernel refuses a request."""

    def __init__(self, number: int = errno.EINVAL) -> None:
        super().__init__(number)
        self.number = number


def _read_only(text: str) -> NoReturn:
    raise IioError(errno.EACCES)


def unsupported(*_: str) -> NoReturn:
    """Refuse with EINVAL."""
    raise IioError


@dataclass(frozen=True)
class Attribute:
    """An IIO attribute: how to read it, and how to write it."""

    read: Callable[[], object]
    write: Callable[[str], object] = _read_only
    shared: bool = False  # one file for all channels of its type and direction


Attributes = dict[str, Attribute]


@dataclass(frozen=True)
class IioChannel:
    """An IIO channel and its attributes."""

    id: str
    output: bool
    attributes: Attributes
    name: str = ""
    scan: tuple[int, str] | None = None  # the channel's index in a sample, and its format


@dataclass(frozen=True)
class IioDevice:
    """An IIO device: its channels, and its own, debug and buffer attributes."""

    name: str
    channels: Sequence[IioChannel]
    attributes: Attributes = field(default_factory=dict)
    debug: Attributes = field(default_factory=dict)
    buffer: Attributes = field(default_factory=dict)


def constant(value: object, *, shared: bool = False) -> Attribute:
    """Return a read-only attribute."""
    return Attribute(lambda: value, shared=shared)


def bound(
    owner: object, name: str, parse: Callable[[str], object], *, shared: bool = False
) -> Attribute:
    """Return an attribute that is a field of `owner`."""
    return Attribute(
        lambda: getattr(owner, name), lambda text: setattr(owner, name, parse(text)), shared
    )


def stored(value: str, parse: Callable[[str], object], *, shared: bool = False) -> Attribute:
    """Return an attribute that is remembered, and has no effect on the air."""
    return bound(SimpleNamespace(value=value), "value", parse, shared=shared)


def one_of(choices: Iterable[str]) -> Callable[[str], str]:
    """Return a parser that takes only these words."""
    return lambda text: text if text in choices else unsupported()


def decimal(text: str) -> float:
    """Parse a fixed-point number as the kernel does: no exponent, no NaN."""
    found = re.fullmatch(r"([-+]?(?:\d{1,18}\.?\d*|\.\d+))(?: ?dB)?", text)
    return float(found[1]) if found else unsupported()


def whole(text: str) -> int:
    """Parse a number, and drop its fraction."""
    return int(decimal(text))


def flag(text: str) -> int:
    """Parse a number as 0 or 1."""
    return int(bool(whole(text)))


def within(value: float, low: float, high: float) -> None:
    """Refuse a value outside `low` to `high` with EINVAL."""
    if not low <= value <= high:
        raise IioError


class Registers:
    """The debug attribute `direct_reg_access`. Status registers are write-one-to-clear."""

    def __init__(self, status: Iterable[int] = ()) -> None:
        self.values: dict[int, int] = {}
        self._status, self._address = set(status), 0

    def attribute(self) -> Attribute:
        """Return the attribute through which clients reach the registers."""
        return Attribute(lambda: f"0x{self.values.get(self._address, 0):X}", self._write)

    def raise_flag(self, address: int, bits: int) -> None:
        """Set bits of a register."""
        self.values[address] = self.values.get(address, 0) | bits

    def _write(self, text: str) -> None:
        try:
            self._address, *values = (int(word, 0) for word in text.split())
        except ValueError:
            raise IioError from None
        if values:  # an address alone selects the register for the next read
            old, new = self.values.get(self._address, 0), values[0]
            self.values[self._address] = old & ~new if self._address in self._status else new


def device_id(index: int) -> str:
    """Return the id of a context's device, counted from 0."""
    return f"iio:device{index}"


def context_xml(description: str, facts: dict[str, str], devices: Sequence[IioDevice]) -> bytes:
    """Return the XML that describes a context to a client."""
    root = Element("context", name="network", description=description)
    for name, value in facts.items():
        SubElement(root, "context-attribute", name=name, value=value)
    for index, device in enumerate(devices):
        node = SubElement(root, "device", id=device_id(index), name=device.name)
        for channel in device.channels:
            _add_channel(node, channel)
        for tag, names in (
            ("attribute", device.attributes),
            ("buffer-attribute", device.buffer),
            ("debug-attribute", device.debug),
        ):
            for name in names:
                SubElement(node, tag, name=name)
    rules = "".join(
        f"<!ELEMENT {tag} {_CHILDREN.get(tag, 'EMPTY')}>"
        f"<!ATTLIST {tag} {' '.join(f'{name} CDATA #IMPLIED' for name in names)}>"
        for tag, names in _FIELDS.items()
    )
    head = f'<?xml version="1.0" encoding="utf-8"?><!DOCTYPE context [{rules}]>'
    return (head + tostring(root, encoding="unicode")).encode()


def _add_channel(device: Element, channel: IioChannel) -> None:
    node = SubElement(device, "channel", id=channel.id)
    if channel.name:
        node.set("name", channel.name)
    node.set("type", "output" if channel.output else "input")
    if channel.scan:
        SubElement(node, "scan-element", index=str(channel.scan[0]), format=channel.scan[1])
    direction, channel_type = "out" if channel.output else "in", channel.id.rstrip("0123456789")
    for name, attribute in channel.attributes.items():
        owner = [channel_type] if attribute.shared else [channel.id, channel.name]
        parts = direction, *owner, name
        SubElement(node, "attribute", name=name, filename="_".join(filter(None, parts)))
