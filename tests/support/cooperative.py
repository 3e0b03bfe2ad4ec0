"""The cooperative's server: `osb authority`, and Mosquitto with the shipped configuration."""

import signal
import ssl
import subprocess
from pathlib import Path

from tests.support.processes import OSB, Mosquitto, Peer, free_port, listening, osb, wait_for

SHIPPED = Path(__file__).parents[2] / "deploy/broker/mosquitto.conf"


class Cooperative:
    def __init__(self, folder, cleanup, host="127.0.0.1", days=365):
        self.folder, self.state, self.port, self._cleanup = folder, folder / "authority", free_port(), cleanup
        ports = "--port", self.port, "--broker-port", (broker_port := free_port())
        self.run("init", "--host", host, "--days", days, *ports)
        self.run("operator", "pool", "--out", folder)
        settings = SHIPPED.read_text().replace("/var/lib/osb-authority", str(self.state))
        settings += f"persistence_location {folder}/\n"
        self.broker = Mosquitto(folder, settings.replace("listener 8883", ""), broker_port)
        cleanup(self.broker.stop)
        self.server = subprocess.Popen(
            [OSB, "authority", "serve", "--state", self.state, "--listen", f"127.0.0.1:{self.port}"]
        )
        cleanup(self.server.wait)
        cleanup(self.server.terminate)
        wait_for(lambda: listening(self.port), "the authority")

    def run(self, *arguments):
        done = osb("authority", *arguments, "--state", self.state)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def token(self, name, *options):
        return self.run("token", name, *options).splitlines()[1].removeprefix("token = ")

    def reload(self):
        self.broker.process.send_signal(signal.SIGHUP)

    def tls(self, certificate):
        context = ssl.create_default_context(cafile=self.state / "authority.pem")
        context.check_hostname = False
        context.load_cert_chain(certificate, certificate.with_suffix(".key"))
        return context

    def connect(self, certificate=None, topic="#"):
        """As the operator, unless another certificate is named."""
        peer = Peer(self.broker.port, self.tls(certificate or self.folder / "pool.pem"), topic)
        self._cleanup(peer.close)
        return peer
