import configparser
import json
import subprocess

import pytest

from testbed.bench.load import load_bench
from testbed.errors import InputError
from testbed.tools.firmware import plan_provisioning, write_provisioning
from tests.radio.helpers import small_bench


def settings(plan):
    parser = configparser.ConfigParser()
    parser.read_string(plan.config)
    return {**parser["NETWORK"], **parser["USB_ETHERNET"]}


def test_the_command_gives_each_pluto_a_subnet(cli, tmp_path):
    radios = json.loads(cli("firmware", "pluto", "--json").stdout)["radios"]
    assert len({radio["uri"].rpartition(".")[0] for radio in radios}) == 4
    for radio in radios:
        config = (tmp_path / radio["folder"] / "config.txt").read_bytes()
        assert f"ipaddr = {radio['uri'].removeprefix('ip:')}\r\n".encode() in config
        assert ("fw_setenv mode 2r2t" in radio["commands"]) == (radio["board"] == "pluto-2r2t")


def test_the_script_sets_the_variables_as_u_boot_needs_them():
    station, user = plan_provisioning(small_bench(station={"external_clock": True}))

    def variables(plan):
        script = b'fw_setenv() { echo "$1=$2"; }\n' + plan.files["fw_setenv.sh"]
        done = subprocess.run(["sh"], input=script, capture_output=True, check=True)
        return dict(line.split("=") for line in done.stdout.decode().splitlines())

    assert variables(station) == {
        "attr_name": "compatible",
        "attr_val": "ad9361",
        "compatible": "ad9361",
        "mode": "2r2t",
        "refclk_source": "external",
        "ad936x_ext_refclk_override": "<40000000>",
        # The address too, and nothing of the WLAN, the USB mode or the crystal's trim.
        "hostname": "pluto-s",
        "ipaddr": "192.168.21.1",
        "ipaddr_host": "192.168.21.10",
        "netmask": "255.255.255.0",
    }
    assert variables(user)["refclk_source"] == "internal"


def test_the_steps_suit_a_second_pluto_and_leave_its_own_settings(cli, tmp_path):
    steps = cli("firmware", "pluto").stdout
    assert "-o StrictHostKeyChecking=no -o UserKnownHostsFile=/dev/null" in steps
    assert "config.txt" not in steps
    assert not any("rndis" in path.read_text() for path in tmp_path.glob("firmware/*/*"))


def test_addresses_in_the_bench_are_kept_and_never_given_out_twice():
    bench = small_bench(station={"uri": "ip:10.0.0.7"}, user={"uri": "ip:192.168.21.1"})
    station, user = map(settings, plan_provisioning(bench))
    assert (station["ipaddr_eth"], station["ipaddr"]) == ("10.0.0.7", "192.168.22.1")
    assert (user["ipaddr"], user["ipaddr_host"]) == ("192.168.21.1", "192.168.21.10")
    same = {"uri": "ip:192.168.2.1"}
    with pytest.raises(InputError, match="both have the address"):
        plan_provisioning(small_bench(station=same, user=same))


def test_other_boards_get_no_files():
    assert [plan.name for plan in plan_provisioning(load_bench("lab"))] == ["a1", "a2", "b1", "b2"]


def test_odd_names_stay_inside_the_folder(tmp_path):
    plans = plan_provisioning(small_bench(station={"name": "../A b"}, user={"name": "a/b"}))
    write_provisioning(plans, tmp_path, replace=False)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a-b", "a-b-2"]


def test_an_edited_file_is_kept_unless_forced(tmp_path):
    plans, edited = plan_provisioning(small_bench()), tmp_path / "u" / "config.txt"
    write_provisioning(plans, tmp_path, replace=False)
    write_provisioning(plans, tmp_path, replace=False)
    edited.write_text("mine")
    with pytest.raises(InputError, match="--force"):
        write_provisioning(plans, tmp_path, replace=False)
    assert edited.read_text() == "mine"
    write_provisioning(plans, tmp_path, replace=True)
    assert "ipaddr" in edited.read_text()


def test_a_pluto_profile_with_no_boot_variables_is_told_where_to_add_them(add_board):
    add_board("pluto-mine")
    with pytest.raises(InputError, match=r"environment\.toml has no boot .*\[board\.pluto-mine\]"):
        plan_provisioning(small_bench("pluto-mine"))
