"""Stands in for Blinka's `pulseio`: the pulses of a DHT22."""

import signal
from collections import deque
from contextlib import suppress

# As the real one does.
with suppress(ValueError):
    signal.signal(signal.SIGTERM, signal.SIG_DFL)

# Temperature, humidity, and what is added to the checksum. The last one repeats.
samples = deque([(21.5, 48.0, 0)])
opened = set()


class PulseIn(deque):
    def __init__(self, pin, maxlen, idle_state):
        super().__init__()
        opened.add(id(self))

    def resume(self, trigger_us):
        celsius, humidity, damage = samples.popleft() if len(samples) > 1 else samples[0]
        data = round(10 * humidity).to_bytes(2) + (
            round(10 * abs(celsius)) | 0x8000 * (celsius < 0)
        ).to_bytes(2)
        for bit in f"{int.from_bytes(data + bytes([(sum(data) + damage) & 0xFF])):040b}":
            self.extend([50, 70 if bit == "1" else 26])

    def pause(self):
        pass

    def deinit(self):
        opened.discard(id(self))
