"""`osb aggregator run` as a process."""

from tests.support.processes import Agent, api, wait_for

KEY = "k" * 24


class Aggregator(Agent):
    """`more` goes on with the table `[pool]`, and may add others."""

    def __init__(self, folder, broker, name="oak", more=""):
        folder.mkdir(exist_ok=True)
        settings = f'[web]\nlisten = "127.0.0.1:0"\napi_key = "{KEY}"\n[broker]\n{broker}\n'
        settings += f'[pool]\nname = "{name}"\ntimezone = "Europe/Amsterdam"\n{more}'
        super().__init__(folder, settings, "aggregator", "run")

    def api(self, path, body=None):
        return api(self.url, path, body, Authorization=f"Bearer {KEY}")

    def until_connected(self):
        wait_for(lambda: api(self.url, "health")["connected"], "the broker")
        return self

    @property
    def leading(self):
        return self.process.poll() is None and api(self.url, "health")["leading"]
