"""Starts `osb demo` as a newcomer would, and fails unless an activation is kept. Needs only Python."""

import json
import re
import subprocess
import sys
import time
from typing import Any
from urllib.request import ProxyHandler, Request, build_opener

PATIENCE_S = 90


def try_demo(osb: str) -> None:
    with subprocess.Popen([osb, "demo", "--speed", "90"], stdout=subprocess.PIPE, text=True) as demo:
        try:
            address = demo.stdout and re.search(r"http://\S+/", demo.stdout.readline())
            if not address:
                raise SystemExit("the demo printed no address")
            report = _activate(address[0])
        finally:
            demo.terminate()
    asked_wh, delivered_wh = report["requested_wh"]["up"], report["delivered_wh"]["up"]
    print(f"{osb}: delivered {delivered_wh:.0f} of {asked_wh:.0f} Wh")
    if demo.returncode or not delivered_wh >= 0.85 * asked_wh > 0:
        raise SystemExit(f"the demo failed; its exit status was {demo.returncode}")


def _activate(address: str) -> Any:
    def fetch(path: str, method: str = "GET") -> bytes:
        with build_opener(ProxyHandler({})).open(Request(address + path, method=method), timeout=10) as reply:
            return bytes(reply.read())

    for path in (
        "",
        "static/page.js",
        "static/vendor/uPlot.iife.js",
        "static/locales/en.json",
        "demo/panel.js",
    ):
        fetch(path)
    fetch("demo/up", "POST")
    for _ in range(2 * PATIENCE_S):
        if report := json.loads(fetch("demo/requests"))[0].get("report"):
            return report
        time.sleep(0.5)
    raise SystemExit("no report came")


if __name__ == "__main__":
    try_demo(sys.argv[1])
