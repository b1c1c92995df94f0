"""The files that provision a bench's Plutos. Nothing here reaches a radio."""

import itertools
import os
import re
import shlex
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv4Network
from pathlib import Path
from string import Template

from testbed._resources import shipped_folder
from testbed.bench.schema import Bench, RadioSpec
from testbed.bench.units import units
from testbed.errors import InputError
from testbed.radio.registry import driver_for

# The subnets 192.168.N.0/24 to hand out. They avoid home networks and a new Pluto's 192.168.2.1.
_SUBNETS = (*range(21, 255), *range(3, 21))
_HOST_NUMBER = 10
# Each Pluto makes a host key of its own, so ssh would refuse the second at the same address.
SSH_COMMAND = (
    f"ssh -o StrictHostKeyChecking=no -o UserKnownHostsFile={os.devnull} root@192.168.2.1 "
    '"sh && reboot"'
)


@dataclass(frozen=True)
class Provisioning:
    """One Pluto's address, the commands that set it up, and the same address for config.txt."""

    name: str
    board: str
    uri: str  # where the radio answers afterwards
    folder: str
    commands: tuple[str, ...]
    config: str

    @property
    def files(self) -> dict[str, bytes]:
        """The content of each file in its folder, by name."""
        script = [
            "#!/bin/sh",
            f"# Run this on the {self.board} itself. It takes effect at the next start.",
            "set -e",
            *self.commands,
        ]
        return {
            "config.txt": self.config.replace("\n", "\r\n").encode(),  # as the Pluto writes it
            "fw_setenv.sh": "\n".join([*script, ""]).encode(),
        }


def plan_provisioning(bench: Bench) -> list[Provisioning]:
    """Return a plan for each radio whose driver has boot variables for it: each Pluto."""
    path = shipped_folder("firmware_configs") / "pluto" / "config.txt"
    template = Template(path.read_text(encoding="utf-8"))
    taken = {_subnet(address) for radio in bench.all_radios if (address := _address(radio))}
    candidates = (IPv4Address(f"192.168.{n}.1") for n in _SUBNETS)
    free = (candidate for candidate in candidates if _subnet(candidate) not in taken)
    owners: dict[tuple[str, IPv4Address], str] = {}
    plans: list[Provisioning] = []
    for radio in (unit.whole for unit in units(bench)):
        board = radio.profile
        variables = driver_for(board).boot_variables(board, external_clock=radio.external_clock)
        if variables is None:
            continue
        # An address that ends in .1 is the Pluto's own USB network; any other is on Ethernet.
        given = _address(radio)
        usb = given if given and given.packed[-1] == 1 else next(free, None)
        if usb is None:
            raise InputError(
                f'radio "{radio.name}": no subnet is left. Give it a `uri` in another.'
            )
        address = given or usb
        host = (radio.endpoint or "").rpartition(":")[0]
        if (owner := owners.setdefault((host, address), radio.name)) != radio.name:
            raise InputError(
                f'radios "{owner}" and "{radio.name}" both have the address {address}. Give each '
                "its own subnet, or leave `uri` out to have one chosen."
            )
        folder = _folder(radio.name, {plan.folder for plan in plans})
        variables |= {
            "hostname": f"pluto-{folder}",
            "ipaddr": str(usb),
            "ipaddr_host": str(_subnet(usb)[_HOST_NUMBER]),
            "netmask": str(_subnet(usb).netmask),
        }
        if address != usb:
            variables |= {"ipaddr_eth": str(address), "netmask_eth": variables["netmask"]}
        config = template.substitute({"ipaddr_eth": ""} | variables)
        commands = (shlex.join(filter(None, ("fw_setenv", *pair))) for pair in variables.items())
        plans.append(
            Provisioning(radio.name, radio.board, f"ip:{address}", folder, tuple(commands), config)
        )
    return plans


def write_provisioning(plans: list[Provisioning], out: Path, *, replace: bool) -> None:
    """Write all of the files. Without `replace`, write none if an existing file would change."""
    files = {out / p.folder / name: data for p in plans for name, data in p.files.items()}
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file. Give a folder as --out.")
    for path, data in files.items():
        if not replace and path.exists() and path.read_bytes() != data:
            raise InputError(f"{path} exists, and would change. Add --force, or another --out.")
    for path, data in files.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(data)


def _address(radio: RadioSpec) -> IPv4Address | None:
    scheme, _, rest = (radio.uri or "").strip().partition(":")
    try:
        address = IPv4Address(rest.partition(":")[0])
    except ValueError:
        return None
    return address if scheme == "ip" and not address.is_loopback else None


def _subnet(address: IPv4Address) -> IPv4Network:
    return IPv4Network((address, 24), strict=False)


def _folder(name: str, used: set[str]) -> str:
    """Return an unused form of `name` that is safe both as a folder and as a host name."""
    plain = re.sub(r"[^a-z0-9]+", "-", name.lower())[:40].strip("-") or "radio"
    numbered = (f"{plain}-{number}" for number in itertools.count(2))
    return next(each for each in itertools.chain([plain], numbered) if each not in used)
