"""The short table at the end of a run or a replay."""

from typing import Any

from testbed.cli.output import print_table


def print_result(result: dict[str, Any]) -> None:
    bits = result["bits"]
    each = ", ".join(map(str, bits)) if isinstance(bits, list) else bits
    depth = "no quantisation" if bits == "inf" else f"{each} bit{'' if bits == 1 else 's'}"
    rounds = f", round {result['rounds_done']}" if result["rounds_done"] > 1 else ""
    print(f"{result['bench']}: {result['radios']} radios, {depth}, {result['method']}{rounds}")
    firmware = {device["firmware"] for device in result.get("devices", {}).values()}
    if result["radios"] == "hardware" and "emulated" in firmware:
        print(
            "The bench's addresses lead to an emulator, so this is not a measurement of real air."
        )
    if result.get("replayed"):
        print("Replayed from the recorded captures.")
    if result.get("channel_source"):
        print(f"This is {result['channel_source']}.")
    for direction in ("uplink", "downlink"):
        _print_direction(direction, result[direction], result["power_units"])
    if unheard := result["unheard_links"]:
        more = f", and {len(unheard) - 4} more" if len(unheard) > 4 else ""
        print(f"Too weak to hear, so taken as zero: {', '.join(unheard[:4])}{more}.")
    calibration = result.get("calibration") or {}
    if calibration.get("used"):
        print(f"Calibration records used: {len(calibration['used'])}.")
    for note in (*calibration.get("ignored", ()), *result["notes"]):
        print(f"Note: {note}")


def _print_direction(direction: str, part: dict[str, Any], units: str) -> None:
    rows = [
        (
            user["name"],
            _decibels(user["target_db"]),
            _decibels(user["predicted_db"]),
            _measured(user),
            _decibels(user["power_dbm"]),
        )
        for user in part["users"]
    ]
    print_table(
        f"\n{direction.capitalize()}: {part['total_power_dbm']:.2f} dBm in all ({units})",
        ("User", "Target dB", "Predicted dB", "Measured dB (95 %)", "Power dBm"),
        rows,
    )
    for user in part["users"]:
        if user["met"] is False:
            print(f"{user['name']} missed its target. Likely cause, {user['cause']}.")


def _decibels(value: float | None) -> str:
    return "-" if value is None else f"{value:z.2f}"


def _measured(user: dict[str, Any]) -> str:
    if user["measured_db"] is None:
        return "not measured"
    low, high = user["interval_db"]
    return f"{user['measured_db']:z.2f} ± {(high - low) / 2:.2f}"
