"""The built-in benches, as the commented files that `testbed init` writes."""

from pathlib import Path

from testbed.errors import InputError

BUILT_IN = ("pluto", "lab", "paper")

_HEAD = """\
# {summary}
# Every key is described in the manual's page on the bench file.
format = 1
name = "{name}"
# Radios are simulated until you give them a `uri`. From then on `testbed run` transmits.

[rf]
connection = "radiating"    # or "cabled", with attenuation_db
# attenuation_db = 40       # cabled: the least loss from any TX port to any RX port
max_power_dbm = {ceiling:<11} # the ceiling on each antenna's mean power
carrier_hz = 2.44e9         # outside the ISM bands, radiating needs allow_outside_ism = true
symbol_rate_hz = {rate:<10} # the rate of the b-bit converters; the radios run 4 times faster

[experiment]
bits = 3                    # the stations' converters: 1 to 12, or "inf"
quantizer = "truncate"      # or "lloyd-max"
target_db = {target:<15} # every user's SINR, unless a user has a target_db of its own
method = "optimal"
rounds = 1                  # 1 is open loop; more correct from the measured SINR
seed = 0
{experiment}
[recording]
captures = {captures:<16} # "all" or "none"

[simulation]                # used by simulated and emulated radios only
channel = {channel:<17} # "indoor" (from position_m), "hexagons", or "file" with a channel_file
impairments = {impairments:<13} # "typical" or "none"
"""

_ADDRESS = (
    '# uri = "ip:HOST"           # its libiio address; `serial = "..."` guards against mix-ups\n'
)

# Per cell: the station's position and its users', in metres.
_ROOMS = {
    "pluto": ("pluto-2r2t", [((0, 0), [(1.0, 1.8)]), ((9, 0), [(8.2, -1.9)])]),
    "lab": (
        "fmcomms5",
        [((0, 0), [(1.2, 2.0), (1.4, -1.9)]), ((10, 0), [(8.9, 2.1), (8.5, -1.8)])],
    ),
}


def template(name: str) -> str:
    """Return a built-in bench as commented TOML."""
    if name not in BUILT_IN:
        raise InputError(f'there is no built-in bench "{name}". Use {", ".join(BUILT_IN)}.')
    return _paper() if name == "paper" else _room(name)


def write_template(name: str, place: Path) -> Path:
    """Write a built-in bench to a new .toml file or into a folder, and return the file."""
    text = template(name)
    path = place if place.suffix.lower() == ".toml" and not place.is_dir() else place / "bench.toml"
    if blocker := next((part for part in path.parents if part.is_file()), None):
        raise InputError(f"{blocker} is a file. Give a folder for the bench to go in.")
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(text)
    except FileExistsError:
        raise InputError(f"{path} exists, and is never overwritten. Give another name.") from None
    return path


def _room(name: str) -> str:
    board, cells = _ROOMS[name]
    text = _HEAD.format(
        summary=f"Two cells in a room: {board} stations, and stock Plutos as users.",
        name=name,
        ceiling=-10,
        rate="1e6",
        target=5,
        experiment="",
        captures='"all"',
        channel='"indoor"',
        impairments='"typical"',
    )
    for cell, (station, users) in zip("ab", cells, strict=True):
        text += f'\n[[cells]]\nname = "{cell}"\n\n[cells.station]\nname = "{cell}"\n'
        text += f'board = "{board}"\n{_ADDRESS}position_m = {list(station)}\n'
        text += "# shared_antennas = true    # if each channel sends and receives on one antenna\n"
        for number, position in enumerate(users, 1):
            text += f'\n[[cells.users]]\nname = "{cell}{number}"\nboard = "pluto"\n'
            text += f'# uri = "ip:HOST"\nposition_m = {list(position)}\n'
    return text


def _paper() -> str:
    text = _HEAD.format(
        summary="The paper's network: 7 hexagonal cells, 4 users and 64 antennas each.",
        name="paper",
        ceiling=45,
        rate="10e6",
        target=0,
        experiment="symbols = 16384\npilot_symbols = 4096\n",
        captures='"none"',
        channel='"hexagons"',
        impairments='"none"',
    )
    for cell in "abcdefg":
        users = ", ".join(['{ board = "generic" }'] * 4)
        text += f'\n[[cells]]\nname = "{cell}"\nstation = {{ board = "generic", antennas = 64 }}\n'
        text += f"users = [{users}]\n"
    return text
