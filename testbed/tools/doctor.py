"""Checking a bench's libraries, radios, air and links. Only the link check transmits."""

import math
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass, field, replace

import numpy as np

from testbed import _interrupts
from testbed.analysis.cfo import cfo_ppm, max_beacon_cfo
from testbed.analysis.estimators import Estimator
from testbed.bench.schema import Bench, RadioSpec
from testbed.bench.units import Unit, unit_of, units
from testbed.control.acquire import Measurement, acquire
from testbed.control.rig import Rig, Transmission, open_rig
from testbed.dsp.beacon import CAPTURE_PERIOD, Beacon, beacon_waveform, find_beacons
from testbed.dsp.chain import SignalPlan
from testbed.errors import Error, InputError
from testbed.model.arrays import Complex, Mask, db, from_db
from testbed.model.devices import RadioInfo
from testbed.model.network import DIRECTIONS, link_name
from testbed.node.launch import open_nodes
from testbed.node.radios import is_remote, local_uris, radio_config
from testbed.radio.protocol import Library
from testbed.radio.registry import driver_for
from testbed.tools.air_check import AirCheck, air_warnings, check_air, listen_muted

_PACKAGES = ("comp-testbed", "numpy", "scipy", "pyzmq")
_RADIOS_AT_ONCE = 16
_BEACON = beacon_waveform(0)
_FIRST_FULL_SCALE_DBM = -55.0  # the input that fills a converter at its first gain
_AMBIENT_PERIOD = 16384
_CROWDED_SHARE = 0.5  # A failed link is blamed on bursts if they cover more of the time than this.
_MUTE_IT = "`testbed mute` silences it."


@dataclass(frozen=True)
class RadioCheck:
    """The result of checking one radio. A problem fails the check, and a warning does not."""

    name: str
    board: str
    address: str
    serial: str = ""
    firmware: str = ""
    mode: str = ""
    problem: str | None = None
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class LinkCheck:
    """One link's loss and offset, over the pairs of ports that heard each other."""

    sender: str
    receiver: str
    own_cell: bool
    power_dbm: float
    ports: int  # the number of pairs of a transmit and a receive port
    heard: int  # the number of those pairs on which the beacon was detected
    least_loss_db: float | None
    most_loss_db: float | None
    offset_ppm: float | None  # the sender's crystal against the receiver's
    problem: str | None
    retakes: int  # the number of captures discarded because of clipping or bursts
    excluded_share: float  # the share of the kept captures left out because of bursts


@dataclass(frozen=True)
class Diagnosis:
    """All that `testbed doctor` found."""

    libraries: list[Library]
    radios: list[RadioCheck] = field(default_factory=list)
    links: list[LinkCheck] = field(default_factory=list)
    air: list[AirCheck] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)  # These concern the air, and fail no check.

    @property
    def problems(self) -> list[str]:
        """Every problem, each with its cure."""
        stages = self.libraries, self.radios, self.links
        found = (check.problem for stage in stages for check in stage if check.problem)
        return list(dict.fromkeys(found))  # The radios on one board report the same problem.

    def as_json(self) -> object:
        """Return what `testbed doctor --json` prints."""
        status = "error" if self.problems else "complete"
        fields = asdict(self)
        # Format 1 calls a link's receiver its "listener".
        fields["links"] = [
            {"listener" if key == "receiver" else key: value for key, value in link.items()}
            for link in fields["links"]
        ]
        return {"format": 1, "status": status, "problems": self.problems, **fields}


def diagnose(
    bench: Bench, link_power_dbm: float | None, say: Callable[[str], None], *, listen: bool = True
) -> Diagnosis:
    """Check the libraries, the radios, the air and, given a power, the links.

    It stops at a stage that fails.
    """
    found = Diagnosis(check_libraries(bench))
    say("Looking at the radios")
    if not found.problems:
        found = replace(found, radios=check_radios(bench))
    if listen and not found.problems:
        say("Listening at the carrier")
        found = _with_air(bench, found)
    if link_power_dbm is not None and not found.problems:
        found = replace(found, links=check_links(bench, link_power_dbm, say))
    return found


def _with_air(bench: Bench, found: Diagnosis) -> Diagnosis:
    try:
        air = check_air(bench)
    except Error as error:  # A run may be holding a radio, which is no fault.
        return replace(found, warnings=[f"the carrier was not listened to: {error}"])
    radios = [
        replace(r, warnings=tuple(w.replace(_MUTE_IT, "It is now muted.") for w in r.warnings))
        for r in found.radios
    ]
    return replace(found, radios=radios, air=air, warnings=list(air_warnings(air)))


def check_libraries(bench: Bench) -> list[Library]:
    """Return the testbed's own libraries, then those of each driver that the bench names."""
    libraries = [Library.of_package(name) for name in _PACKAGES]
    local = {r.profile.driver for r in bench.all_radios if not is_remote(bench, r)}
    for name, board in {r.profile.driver: r.profile for r in bench.all_radios}.items():
        needed = bench.radios != "simulated" and name in local
        libraries += driver_for(board).check_libraries(needed=needed)
    return libraries


def check_radios(bench: Bench) -> list[RadioCheck]:
    """Check every radio, whatever is wrong with the others."""
    if bench.radios == "simulated":
        with open_nodes(bench) as nodes:
            return [_described(bench, r, "simulated", nodes.info[r.name]) for r in bench.all_radios]
    boards = units(bench)
    with local_uris(bench) as uris, ThreadPoolExecutor(_RADIOS_AT_ONCE) as pool:
        found = list(pool.map(lambda unit: _check_board(bench, unit, uris), boards))
    checks: dict[str, RadioCheck] = {}
    first_seen: dict[str, Unit] = {}
    for unit, (check, identity) in zip(boards, found, strict=True):
        if identity and (other := first_seen.setdefault(identity, unit)) is not unit:
            check = _seen_twice(check, unit, other, identity)
        for member in unit.members:
            checks[member.name] = _for_member(check, unit, member)
    return [checks[radio.name] for radio in bench.all_radios]


def _check_board(bench: Bench, unit: Unit, uris: Mapping[str, str]) -> tuple[RadioCheck, str]:
    """Check a board. Also return its serial or address, which tells it from any other board."""
    radio = unit.whole
    address = uris.get(radio.name, str(radio.endpoint))
    try:
        if is_remote(bench, radio):
            info = _ask_node(bench, unit.members[0])
            identity = f"serial {info.serial.lower()}" if info.serial else ""
            return _described(bench, radio, address, info), identity
        config = radio_config(bench, radio, address)
        found = driver_for(radio.profile).inspect(config, bench.plan.sample_rate_hz)
    except Error as error:
        return RadioCheck(radio.name, radio.board, address, problem=str(error)), ""
    warnings = list(found.notes)
    if found.may_transmit and bench.radios == "hardware":
        what = "is set to send DDS tones" if found.tones else "has its transmitter on"
        warnings.append(f"it {what}, as after power-up. {_MUTE_IT}")
    return _described(bench, radio, address, found.info, found.mode, *warnings), found.unit


def _seen_twice(check: RadioCheck, unit: Unit, other: Unit, identity: str) -> RadioCheck:
    text = f'radios "{other.name}" and "{unit.name}" are the same radio, {identity}'
    if unit.whole.serial and other.whole.serial:  # Some clones are all given the same serial.
        return replace(check, warnings=(*check.warnings, f"{text}, unless they share that serial."))
    cure = "Correct one address. To share that radio between them, spell its `uri` the same way."
    return replace(check, problem=check.problem or f"{text}, under two addresses. {cure}")


def _for_member(check: RadioCheck, unit: Unit, member: RadioSpec) -> RadioCheck:
    if not unit.is_shared:
        return check
    ports = ",".join(str(channel + 1) for channel in unit.channels[member.name])
    check = replace(check, name=member.name, mode=f"{ports} of {check.mode}")
    return check if member.name == unit.name else replace(check, warnings=())


def _ask_node(bench: Bench, radio: RadioSpec) -> RadioInfo:
    """Ask through a bench of this radio alone, so that one dead node does not hide the others."""
    alone = bench.cells[0].model_copy(update={"station": radio, "users": ()})
    with open_nodes(bench.model_copy(update={"cells": (alone,)})) as nodes:
        return nodes.info[radio.name]


def _described(
    bench: Bench, radio: RadioSpec, address: str, info: RadioInfo, mode: str = "", *warnings: str
) -> RadioCheck:
    low_hz, high_hz = radio.profile.matched_hz
    if not low_hz <= bench.rf.carrier_hz <= high_hz:
        band = f"{low_hz / 1e6:g}-{high_hz / 1e6:g} MHz"
        warnings += (f"its ports are matched for {band}, so expect more loss at this carrier.",)
    problem = None
    if info.board != radio.board:
        problem = (
            f'node "{radio.name}" serves a {info.board}, not a {radio.board}. Give both hosts '
            "the same bench file."
        )
    mode = mode or f"{info.channels} in use"
    return RadioCheck(
        radio.name, radio.board, address, info.serial, info.firmware, mode, problem, warnings
    )


@dataclass(frozen=True)
class _BeaconMeter(Estimator[list[Beacon | None]]):
    """The estimator of a beacon's level and CFO on each antenna."""

    plan: SignalPlan

    def estimate(self, streams: Complex, clear: Mask) -> list[Beacon | None]:
        max_cfo = max_beacon_cfo(self.plan)
        return [find_beacons(row, [_BEACON], max_cfo, clear)[0] for row in streams]


# By (transmit port, receive port): the loss in dB and the offset in ppm, or None if undetected.
_Ports = dict[tuple[int, int], tuple[float, float] | None]


def check_links(bench: Bench, power_dbm: float, say: Callable[[str], None]) -> list[LinkCheck]:
    """Check every link, port by port so as to find a single loose cable.

    Each port sends at `power_dbm` or at its ceiling, whichever is lower.
    """
    if not math.isfinite(power_dbm):
        raise InputError(f"--power-dbm {power_dbm}: give a number of dBm, such as -30.")
    checks = []
    with _interrupts.deferred(), open_rig(bench, None, None) as rig:
        for name, level in rig.gains.items():
            gain_db = round(level.radio.profile.rx_full_scale_dbm - _FIRST_FULL_SCALE_DBM)
            rig.gains.set_rx_gain(name, gain_db)
        listen_muted(rig, _AMBIENT_PERIOD)  # This finds any tone, and the floor to judge bursts by.
        for direction in DIRECTIONS:
            for sender in bench.transmitters(direction):
                rig.retakes.clear()
                rig.background.end_round()
                say(f'Sending from "{sender}"')
                sent_dbm = min(power_dbm, rig.gains[sender].ceiling_dbm)
                with rig.gains.borrowed():
                    heard = _sound(rig, sender, bench.receivers(direction), sent_dbm)
                for receiver, ports in heard.items():
                    checks.append(_judge(rig, sender, receiver, ports, sent_dbm))
    return checks


def _sound(rig: Rig, sender: str, receivers: Sequence[str], sent_dbm: float) -> dict[str, _Ports]:
    heard: dict[str, _Ports] = {name: {} for name in receivers}
    plan = rig.setup.plan
    meters = dict.fromkeys(receivers, _BeaconMeter(plan))
    rig.gains.set_pilot(sender, sent_dbm)
    for port, beam in enumerate(np.eye(rig.gains[sender].radio.channels, dtype=complex)):
        sending = {sender: Transmission(_BEACON, beam[:, None] * np.sqrt(from_db(sent_dbm)))}
        beacon = Measurement("link", CAPTURE_PERIOD, sending, lambda _: meters)
        while (taken := acquire(rig, beacon)).clipped:  # `acquire` lowers a gain at each overload.
            pass
        for name, antennas in taken.estimates.items():
            lossless_dbfs = sent_dbm - rig.gains[name].rx_full_scale_dbm
            for antenna, got in enumerate(antennas):
                heard[name][port, antenna] = (
                    (lossless_dbfs - float(db(got.power)), cfo_ppm(plan, got.cfo)) if got else None
                )
    return heard


def _judge(rig: Rig, sender: str, receiver: str, ports: _Ports, sent_dbm: float) -> LinkCheck:
    heard = [each for each in ports.values() if each]
    losses_db = [loss_db for loss_db, _ in heard]
    undetected = [pair for pair, each in ports.items() if not each]
    own = receiver in rig.setup.partners(sender)
    problem = None
    if own and undetected:
        tx_of, rx_of = (unit_of(rig.setup, name).channels[name] for name in (sender, receiver))
        pairs = [f"TX{tx_of[tx] + 1} → RX{rx_of[rx] + 1}" for tx, rx in undetected]
        problem = (
            f"link {link_name(sender, receiver)}: nothing was heard on {', '.join(pairs)} at "
            f"{sent_dbm:g} dBm. {_cure(rig, receiver)}"
        )
    return LinkCheck(
        sender=sender,
        receiver=receiver,
        own_cell=own,
        power_dbm=sent_dbm,
        ports=len(ports),
        heard=len(heard),
        least_loss_db=min(losses_db, default=None),
        most_loss_db=max(losses_db, default=None),
        offset_ppm=float(np.median([ppm for _, ppm in heard])) if heard else None,
        problem=problem,
        retakes=rig.retakes[receiver].total(),
        excluded_share=rig.background.excluded_share([receiver]),
    )


def _cure(rig: Rig, receiver: str) -> str:
    cables = "those cables or antennas, or raise --power-dbm."
    advice = rig.background.advice([receiver])
    if not advice and rig.background.excluded_share([receiver]) > _CROWDED_SHARE:
        advice = "Bursts covered most of the time: let `testbed survey` find a quiet carrier."
    return f"{advice} Only then check {cables}" if advice else f"Check {cables}"
