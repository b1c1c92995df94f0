"""Touchstone files from a network analyser, parsed by scikit-rf, and the ports of `--ports`.

scikit-rf trusts its input, so the text is first decoded, checked and put in its plainest form.
"""

import io
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from testbed._text import read_lines, require_file
from testbed.errors import InputError
from testbed.model.arrays import Complex, Real
from testbed.records.foreign.stored import parsing

MAX_TOUCHSTONE_BYTES = 128 << 20
_NUMBER = r"[+-]?+(?:\d++\.?+\d*+|\.\d++)(?:e[+-]?+\d++)?+"
_NUMBERS = re.compile(rf"(?:{_NUMBER}(?: |$))++")
_OPTIONS = {"ghz": "hz khz mhz ghz", "s": "s y z g h", "ma": "ma db ri"}  # choices, by default


def read_touchstone(path: Path) -> tuple[Complex, Real]:
    """Return S, shaped (receiving port, sending port, frequencies), and the frequencies in Hz."""
    try:
        from skrf.io.touchstone import Touchstone  # Network would try to unpickle the file.
    except ImportError:
        raise InputError(
            f"{path} is a Touchstone file, which needs scikit-rf: "
            "`pip install 'comp-testbed[touchstone]'`."
        ) from None
    if require_file(path) > MAX_TOUCHSTONE_BYTES:
        raise InputError(
            f"{path} is over {MAX_TOUCHSTONE_BYTES >> 20} MiB. Save fewer frequencies or ports."
        )
    lines = list(_plain_lines(path))
    is_version_1 = not lines or not lines[0].startswith("[version] 2")
    _check_supported(path, lines, is_version_1)
    if any(re.match(r"\[matrix format\] (lower|upper)", line) for line in lines):
        # A triangular matrix has no data order, and with 21_12 scikit-rf fills in the wrong half.
        lines = [line for line in lines if not line.startswith("[two-port")]
        lines.insert(1, "[two-port data order] 12_21")
    text = io.StringIO("\n".join(lines))
    text.name = path.name if is_version_1 else "network.ts"
    with parsing(path, "Touchstone"), warnings.catch_warnings(action="ignore"):
        network = Touchstone(text)
        hz, S = network.get_sparameter_arrays()
        noise = np.zeros((0, 5)) if network.noise is None else network.noise
        # In version 1, only a line that starts with a frequency has an odd count of numbers.
        frequency_lines = sum(line[0] not in "#[" and line.count(" ") % 2 == 0 for line in lines)
        stated = frequency_lines - len(noise) if is_version_1 else network.frequency_nb
        if not len(hz) or stated not in (None, len(hz)):
            raise ValueError(
                f"its numbers do not make {stated} frequencies of {network.rank} ports"
            )
        if noise.shape[1] != 5 or (np.diff(hz) < 0).any():
            raise ValueError("its frequencies do not rise")
    return np.moveaxis(S, 0, -1), hz


def _plain_lines(path: Path) -> Iterator[str]:
    """Yield the lines in lower case, without comments, with single blanks and decimal points."""
    in_information = False
    for number, written in enumerate(read_lines(path), 1):
        line = " ".join(written.partition("!")[0].lower().replace("−", "-").split())
        if line.startswith("[end]"):
            return
        if in_information or line.startswith("[begin information]"):
            in_information = not line.startswith("[end information]")
        elif line.startswith("#"):
            yield _option_line(path, number, line)
        elif line.startswith("["):
            yield re.sub(r"\] ?", "] ", line).strip()
        elif line:
            line = line if "." in line else line.replace(",", ".")
            if not _NUMBERS.fullmatch(line):
                raise InputError(
                    f'{path}, line {number}: "{written.strip()[:60]}" is not numbers with blanks '
                    "between them. Mend that line, or start it with ! to leave it out."
                )
            yield line


def _option_line(path: Path, number: int, line: str) -> str:
    """Return the option line complete and in its usual order. A file may omit or reorder any."""
    words = line[1:].replace(",", ".").split()
    chosen = [
        next((word for word in words if word in known.split()), default)
        for default, known in _OPTIONS.items()
    ]
    rest = " ".join(word for word in words if word not in chosen) or "r 50"
    if not re.fullmatch(f"r ?{_NUMBERS.pattern}", rest):
        raise InputError(
            f'{path}, line {number}: "{line[:60]}" is not an option line, such as # HZ S RI R 50. '
            "Mend it; a comment starts with !."
        )
    return f"# {' '.join(chosen)} r {rest[1:].strip()}"


def _check_supported(path: Path, lines: list[str], is_version_1: bool) -> None:
    options = next((line.split() for line in lines if line.startswith("#")), None)
    if options is None:
        raise InputError(
            f"{path} has no option line, so its units are unknown. Add one above the numbers, "
            "such as # HZ S RI R 50."
        )
    if is_version_1 and not re.fullmatch(r"\.[a-z]\d+p", path.suffix.lower()):
        raise InputError(
            f"{path} is a Touchstone file whose name does not give its ports. "
            "End it in .s2p for 2 ports, .s4p for 4, and so on."
        )
    # scikit-rf undoes version 1's normalisation correctly only for impedances.
    if is_version_1 and options[2] not in ("s", "z"):
        raise InputError(f"{path} holds {options[2].upper()}-parameters. Save S-parameters.")
    if any(line.startswith("[mixed-mode") for line in lines):
        raise InputError(f"{path} holds mixed-mode parameters. Save single-ended S-parameters.")


def between_ports(path: Path, S: NDArray[Any], ports: str | None, notes: list[str]) -> NDArray[Any]:
    """Return the paths from the users' ports to the stations': (antennas, users, frequencies)."""
    count, half = len(S), (len(S) + 1) // 2
    holds = f"{path} holds {S.shape[2]} frequencies of {count} × {count} S-parameters"
    if count == 1:
        raise InputError(f"{holds}: a reflection, and no channel. Measure between 2 ports or more.")
    if ports is None and count == 2:
        notes.append(f"{holds}, and S21 was taken as the channel. --ports 1:2 takes S12.")
        ports = "2:1"
    sides = [_port_list(side, count) for side in (ports or "").split(":")]
    named = [port for side in sides for port in side]
    if len(sides) != 2 or not all(sides) or len(set(named)) < len(named):
        example = ":".join(
            ",".join(map(str, side)) for side in (range(1, half + 1), range(half + 1, count + 1))
        )
        raise InputError(
            f"{holds}. Give the stations' ports and then the users', each once and counted from 1, "
            f"as in --ports {example}."
        )
    return S[np.ix_(*sides)]


def _port_list(text: str, count: int) -> list[int]:
    """Return the ports in "1,2" or "1-4" as indices from 0, or no ports if any is invalid."""
    ports: list[int] = []
    for word in text.split(","):
        match = re.fullmatch(r"(\d{1,6})(?:-(\d{1,6}))?", word.strip())
        if not match or not 1 <= int(match[1]) <= int(match[2] or match[1]) <= count:
            return []
        ports += range(int(match[1]) - 1, int(match[2] or match[1]))
    return ports
