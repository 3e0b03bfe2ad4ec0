"""Takes a built image from an empty card to its first offer, in QEMU. Run it as `make try-image`."""

import json
import re
import socket
import struct
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import ExitStack, suppress
from pathlib import Path

from tests.support.cooperative import Cooperative
from tests.support.mqtt_home import MqttHome, activation
from tests.support.processes import Mosquitto, api, free_port, wait_for

HOST = "10.0.2.2"  # QEMU's name for our loopback
PATIENCE_S = 1800
NTP_1970 = 2_208_988_800
BEGAN = time.monotonic()


def run(*command):
    return subprocess.run(list(map(str, command)), capture_output=True, text=True, check=True).stdout


def seen(what, condition):
    def now_and_then():
        with suppress(OSError, subprocess.CalledProcessError):
            if result := condition():
                return result
        time.sleep(3)
        return None

    result = wait_for(now_and_then, what, PATIENCE_S)
    print(f"{time.monotonic() - BEGAN:5.0f} s  {what}", flush=True)
    return result


def tell_time():
    with socket.socket(type=socket.SOCK_DGRAM) as server:
        server.bind(("127.0.0.1", 123))
        while True:
            question, asker = server.recvfrom(48)
            now = struct.pack("!Q", int((time.time() + NTP_1970) * 2**32))
            server.sendto(
                bytes([0x24, 1, 6, 0xEC]) + bytes(8) + b"LOCL" + now + question[40:] + now + now, asker
            )


def boot(folder, card, forwards, cleanup):
    """QEMU has no Pi firmware, so it is given what config.txt names."""
    run(
        "mcopy",
        "-i",
        f"{card}@@4M",
        "::*.txt",
        "::vmlinuz*",
        "::initrd*",
        "::bcm2837-rpi-3-b-plus.dtb",
        folder,
    )
    kernel, initrd = (
        re.search(rf"^{key}[= ](\S+)", (folder / "config.txt").read_text(), re.M)[1]
        for key in ("kernel", "initramfs")
    )
    # QEMU's watchdog resets the board as soon as it is started.
    line = (folder / "cmdline.txt").read_text().strip() + " console=ttyAMA0 systemd.watchdog_sec=off"
    network = "user,id=home" + "".join(
        f",hostfwd=tcp:127.0.0.1:{ours}-:{its}" for its, ours in forwards.items()
    )
    command = ["qemu-system-aarch64", "-M", "raspi3b", "-display", "none", "-no-reboot", "-append", line]
    command += [
        "-kernel",
        folder / kernel,
        "-initrd",
        folder / initrd,
        "-dtb",
        folder / "bcm2837-rpi-3-b-plus.dtb",
    ]
    command += ["-drive", f"file={card},if=sd,format=raw", "-serial", f"file:{folder}/console.log"]
    qemu = subprocess.Popen([*command, "-netdev", network, "-device", "usb-net,netdev=home"])
    cleanup(qemu.wait)
    cleanup(qemu.kill)


def main(image, folder, cleanup):
    run("ip", "link", "set", "lo", "up")
    threading.Thread(target=tell_time, daemon=True).start()
    cooperative, broker = Cooperative(folder, cleanup, HOST), Mosquitto(folder)
    cleanup(broker.stop)
    cleanup((home := MqttHome(broker.port, period_s=2)).close)
    operator, ports, card = cooperative.connect(), {80: free_port(), 22: free_port()}, folder / "card.img"

    run("zstd", "-d", image, "-o", card)
    run("truncate", "-s", "4G", card)
    run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", folder / "key")
    typed = (
        cooperative.run("token", "home-17")
        + f"time_server = {HOST}\nssh_key = {(folder / 'key.pub').read_text()}"
    )
    (folder / "typed").write_text(typed, "utf-8-sig", newline="\r\n")
    run("mcopy", "-o", "-i", f"{card}@@4M", folder / "typed", "::osb.txt")
    boot(folder, card, ports, cleanup)

    def on_box(command):
        trust = "-o", "StrictHostKeyChecking=accept-new", "-o", f"UserKnownHostsFile={folder}/hosts"
        return run("ssh", *trust, "-i", folder / "key", "-p", ports[22], "root@127.0.0.1", command)

    url, prefix = f"http://127.0.0.1:{ports[80]}/", "osb/v1/home-17/"
    seen("the agent answers", lambda: api(url, "health")["healthy"])
    seen("it has enrolled, and made an offer", lambda: operator.payloads(prefix + "offer"))
    login = {"code": re.search("code = (.*)", typed)[1], "password": "a long password"}
    cookie = seen(
        "the code sets the password", lambda: api(url, "session", login).get("Set-Cookie")
    ).partition(";")[0]
    driver = {"type": "mqtt", "url": f"mqtt://{HOST}:{broker.port}"}
    battery = {"kind": "battery", "capacity_wh": 10000, "max_charge_w": 4000, "max_discharge_w": 4000}
    devices = {
        name: settings
        | {"driver": driver | {"state_topic": f"home/{name}", "command_topic": f"home/{name}/set"}}
        for name, settings in {"grid": {"kind": "grid_meter"}, "battery": battery}.items()
    }
    with suppress(TimeoutError):
        api(
            url,
            "setup",
            {"revision": api(url, "setup", Cookie=cookie)["revision"], "devices": devices},
            "PATCH",
            Cookie=cookie,
        )
    offer = seen(
        "with a meter and a battery from the page, it offers flexibility",
        lambda: [o for o in operator.payloads(prefix + "offer") if o["baseline_w"][0] - o["min_w"][0] > 1500],
    )[-1]
    operator.publish(prefix + "command", activation(offer, 3600, up=1.0))
    seen("an activation reaches the battery", lambda: home.battery_w < -1500)
    home.heard.clear()
    on_box("systemctl kill --kill-whom=main --signal=KILL osb")
    seen(
        "after kill -9, systemd has it released",
        lambda: {"release": True} in home.payloads("home/battery/set"),
    )
    seen("and the activation resumes", lambda: home.battery_w < -1500)
    home.heard.clear()
    on_box("systemctl kill --kill-whom=main --signal=STOP osb")
    seen("the watchdog ends a hung agent", lambda: {"release": True} in home.payloads("home/battery/set"))
    on_box("echo PORT=/dev/null >/etc/default/osb-zwave; systemctl restart --no-block osb-zwave")
    seen(
        "the Z-Wave server starts, and misses its stick",
        lambda: "serial port" in on_box("journalctl -u osb-zwave"),
    )

    for question in (
        "hostname; grep . /boot/firmware/osb*.txt",
        "systemctl --failed --no-legend",
        "ls -l /dev/i2c-* /dev/gpiochip*",
        "od -An -tu4 --endian=big /proc/device-tree/soc/i2c@7e804000/clock-frequency",
        "resolvectl mdns; timedatectl show -p NTPSynchronized; passwd -Sa | cut -d' ' -f2 | sort -u",
        "ss -Hltn; free -m; df -h /",
    ):
        print(on_box(question))
    print(json.dumps(json.loads(on_box("journalctl -t osb -p info -n1 -o json")), indent=1))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory(dir="/var/tmp") as name, ExitStack() as stack:
        try:
            main(sys.argv[1], Path(name), stack.callback)
        except BaseException:
            print(*(log.read_text(errors="replace")[-4000:] for log in Path(name).glob("console.log")))
            raise
