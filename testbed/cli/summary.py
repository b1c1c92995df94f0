"""The short tables at the end of a run, a replay or a calibration."""

from collections.abc import Sequence

from testbed._text import listed_words
from testbed.cli.output import print_table
from testbed.model.calibration import CalibrationEntry
from testbed.model.network import DIRECTIONS
from testbed.model.results import CalibrationResult, DirectionResult, Header, RunResult, UserResult
from testbed.records.comparison import Standing, standings, table_rows
from testbed.records.result import Result, calibration_notes, describe_files, describe_retakes
from testbed.records.tables import grouped


def print_result(returned: Result) -> None:
    """Print a run's last round, with the retakes of all its rounds."""
    result = RunResult.model_validate(returned)
    bits = result.bits
    each = ", ".join(map(str, bits)) if isinstance(bits, list) else bits
    depth = "no quantisation" if bits == "inf" else f"{each} bit{'' if bits == 1 else 's'}"
    signal = f", {result.subcarriers} subcarriers" if result.subcarriers > 1 else ""
    signal += f", {result.modulation.upper()}" if result.modulation else ""
    signal += "" if result.trim else ", untrimmed"
    rounds = f", round {result.rounds_done}" if result.rounds_done > 1 else ""
    print(f"{result.bench}: {result.radio_kind} radios, {depth}, {result.method}{signal}{rounds}")
    _print_if_not_real(result)
    if result.replayed:
        print("Replayed from the recorded captures.")
    if result.channel_source:
        print(f"This is {result.channel_source}.")
    for way in DIRECTIONS:
        _print_direction(way, result.rounds[-1].of(way), result.power_units)
    print_compared(result)
    if undetected := result.unheard_links:
        print(f"Too weak to hear, so taken as zero: {listed_words(undetected, 4)}.")
    if retakes := describe_retakes(result):
        print(f"Retakes{' in all rounds' if rounds else ''}: {retakes}.")
    if rounds and (files := describe_files(result)):
        print(f"Files in all rounds: {files}.")
    if (use := result.calibration) and use.used:
        print(f"Calibration records used: {len(use.used)}.")
    for note in (*(use.ignored if use else ()), *result.notes):
        print(f"Note: {note}")


def print_compared(result: RunResult) -> None:
    """Print a run's methods or trials side by side, if it has several."""
    if result.compared or any(record.trial for record in result.rounds):
        print_standings(standings([result]))


def print_standings(listed: Sequence[Standing]) -> None:
    """Print one table of methods for each direction."""
    for way, own in grouped(listed, lambda each: each.direction).items():
        rows, title = table_rows(own), f"{way.capitalize()}, by method"
        if any(each.rounds > 1 for each in own):
            title += ", as means over the rounds"
        print_table(title, list(rows[0]), [list(row.values()) for row in rows])


def print_calibration(result: CalibrationResult) -> None:
    """Print each procedure's results and checks, and where its records went."""
    print(f"{result.bench}: calibration of {result.radio_kind} radios")
    _print_if_not_real(result)
    for kind, plan in result.plans.items():
        if rows := [(e.radio, e.summary, _verdict(e)) for e in result.results if e.kind == kind]:
            print_table(plan.title, ("Radio", "Result", "Check"), rows)
    if retakes := describe_retakes(result):
        print(f"Retakes: {retakes}.")
    for line in calibration_notes(result):
        print(f"Note: {line}")
    if result.results and result.stored_in:
        print(f"Records: {result.stored_in}")
    elif result.results:
        print("Runs do not use the records of a built-in bench: calibrate one from `testbed init`.")


def _print_if_not_real(header: Header) -> None:
    """Say so if a bench of addresses, which states no impairments, did not reach hardware."""
    if header.impairments is None and header.radio_kind != "hardware":
        what = "an emulator" if header.radio_kind == "emulated" else "a simulator"
        print(f"The bench's addresses lead to {what}, so this is not a measurement of real air.")


def _print_direction(direction: str, part: DirectionResult, units: str) -> None:
    title = f"\n{direction.capitalize()}: {part.total_power_dbm:.2f} dBm in all ({units})"
    if (without_dbm := part.total_power_without_added_noise_dbm) is not None:
        title += f", or {without_dbm:.2f} without added noise"
    heads = ("User", "Target dB", "Predicted dB", "Measured dB (95 %)", "Power dBm")
    print_table(title, heads, map(_user_row, part.users))
    if data := [user for user in part.users if user.bits_sent is not None]:
        heads = ("User", "Bits", "EVM %", "BER (95 %)", "BER for that SINR")
        print_table("Data", heads, map(_data_row, data))
    if files := [f"{user.name} {user.file_verdict}" for user in part.users if user.file_verdict]:
        print(f"The file, as it arrived: {'; '.join(files)}.")
    if gated := [user for user in part.users if user.excluded_share]:
        each = (
            f"{u.name} {100 * (u.excluded_share or 0):.0f} % ({u.ungated_db:z.1f} dB)"
            for u in gated
        )
        print(f"Left out for bursts (and the SINR with them left in): {', '.join(each)}.")
    for user in part.users:
        if user.met is False:
            print(f"{user.name} missed its target. Likely cause, {user.cause}.")


def _user_row(user: UserResult) -> tuple[str, ...]:
    if user.off:
        return user.name, f"{user.target_db:z.2f}", "-", "-", "off"
    predicted = "-" if user.predicted_db is None else f"{user.predicted_db:z.2f}"
    measured = "not measured"
    if user.measured_db is not None and user.interval_db:
        measured = f"{user.measured_db:z.2f} ± {user.margin_db:.2f}"
    return user.name, f"{user.target_db:z.2f}", predicted, measured, f"{user.power_dbm:z.2f}"


def _data_row(user: UserResult) -> tuple[str, ...]:
    if user.ber is None or user.ber_interval is None:
        return user.name, "0", "-", "not found", "-"
    low, high = user.ber_interval
    ber = f"{user.ber:.2e} ({low:.1e} to {high:.1e})" if user.ber else f"0 (under {high:.1e})"
    predicted = "-" if user.ber_predicted is None else f"{user.ber_predicted:.2e}"
    return user.name, str(user.bits_sent), f"{user.evm_percent:.1f}", ber, predicted


def _verdict(entry: CalibrationEntry) -> str:
    failed = [
        f"{check.what} was not measured"
        if check.error is None
        else f"{check.what} is {check.error:.3g} {check.unit}, over {check.limit:g}"
        for check in entry.checks
        if not check.passed
    ]
    return f"FAIL: {'; '.join(failed)}" if failed else "pass"
