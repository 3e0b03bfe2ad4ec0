"""A TCP link that can go silent, as a dead router does: nothing is closed, and nothing arrives."""

import asyncio
from contextlib import suppress

from tests.support.drivers import Background


class Cable(Background):
    def __init__(self, to_port):
        super().__init__()
        self._to_port, self._era, self._up = to_port, 0, True
        self.port = self.wait(asyncio.start_server(self._join, "127.0.0.1", 0)).sockets[0].getsockname()[1]

    def cut(self):
        self._era, self._up = self._era + 1, False

    def mend(self):
        """For new connections. The old ones stay dead."""
        self._up = True

    async def _join(self, reader, writer):
        era = self._era if self._up else None
        other_reader, other_writer = await asyncio.open_connection("127.0.0.1", self._to_port)

        async def carry(source, sink):
            with suppress(OSError):
                while data := await source.read(65_536):
                    if era == self._era:
                        sink.write(data)
            if era != self._era:
                await asyncio.Event().wait()
            sink.close()

        await asyncio.gather(carry(reader, other_writer), carry(other_reader, writer))
