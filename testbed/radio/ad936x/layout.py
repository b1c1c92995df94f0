"""A board's chips and channels, found from its own devices and not from the bench file."""

from dataclasses import dataclass

from testbed.radio.ad936x.connection import Attr, Connection

PHYS = ("ad9361-phy", "ad9361-phy-B")
DDS_CORES = ("cf-ad9361-dds-core-lpc", "cf-ad9361-dds-core-B")


@dataclass(frozen=True)
class Layout:
    """A board's numbers of chips and channels, and what it reports of itself."""

    chips: int
    channels: int
    model: str
    serial: str
    firmware: str

    def __str__(self) -> str:
        return f"{self.model or 'a board'} with {self.channels} channel(s) on {self.chips} chip(s)"

    @property
    def phys(self) -> tuple[str, ...]:
        """The name of each chip's IIO device."""
        return PHYS[: self.chips]

    @property
    def adcs(self) -> tuple[str, ...]:
        """The name of each chip's receive core."""
        return ("cf-ad9361-A", "cf-ad9361-B") if self.chips > 1 else ("cf-ad9361-lpc",)

    @property
    def adc(self) -> str:
        """The name of the IIO device that streams every receive channel."""
        return self.adcs[0]

    def per_channel(self, name: str, *, output: bool) -> list[Attr]:
        """Return the attribute `name` of each transmit or receive channel."""
        return [
            Attr(phy, name, "output" if output else "input", f"voltage{port}")
            for phy in self.phys
            for port in range(self.channels // self.chips)
        ]

    def per_tone(self, name: str) -> list[Attr]:
        """Return the attribute `name` of the I and Q halves of each channel's two DDS tones."""
        return [
            Attr(core, name, "output", f"altvoltage{tone}")
            for core in DDS_CORES[: self.chips]
            for tone in range(4 * self.channels // self.chips)
        ]


def tx_power_down(phy: str) -> Attr:
    """Return the attribute that powers a chip's transmit LO down."""
    return Attr(phy, "powerdown", "output", "altvoltage1")


def find_layout(link: Connection) -> Layout:
    """Read a board's layout from its IIO context."""
    link.device(PHYS[0])
    words = sum(channel.scan_element for channel in link.device(DDS_CORES[0]).channels)
    attrs = link.context.attrs
    return Layout(
        chips=sum(phy in link.devices for phy in PHYS),
        channels=words // 2,
        model=attrs.get("hw_model", ""),
        serial=attrs.get("hw_serial", ""),
        firmware=attrs.get("fw_version") or attrs.get("local,kernel", ""),
    )
