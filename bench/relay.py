"""A proxy on loopback that counts one site's bytes, and can pass them on as a slow link would."""

import asyncio
import threading
import time
from dataclasses import dataclass

CHUNK = 1 << 16


@dataclass(frozen=True)
class Link:
    bits_per_second: float = float("inf")
    round_trip: float = 0.0


class Relay:
    """Whatever a client asks for, it is connected to this machine's `target` port. It ends with the process."""

    def __init__(self, target: int, link: Link) -> None:
        self.target, self.link = target, link
        self.bytes = {"sent": 0, "received": 0}
        self.tunnels = 0
        loop = asyncio.new_event_loop()
        server = loop.run_until_complete(asyncio.start_server(self.tunnel, "127.0.0.1", 0))
        self.url = f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        threading.Thread(target=loop.run_forever, daemon=True).start()

    async def tunnel(self, from_site: asyncio.StreamReader, to_site: asyncio.StreamWriter) -> None:
        try:
            await from_site.readuntil(b"\r\n\r\n")
            from_target, to_target = await asyncio.open_connection("127.0.0.1", self.target)
            to_site.write(b"HTTP/1.1 200 OK\r\n\r\n")
            self.tunnels += 1
            await asyncio.gather(self.carry(from_site, to_target, "sent"), self.carry(from_target, to_site, "received"))
        except (OSError, EOFError):
            to_site.close()

    async def carry(self, source: asyncio.StreamReader, sink: asyncio.StreamWriter, direction: str) -> None:
        under_way: asyncio.Queue[tuple[float, bytes]] = asyncio.Queue()

        async def take() -> None:
            free, chunk = 0.0, b"start"
            while chunk:
                chunk = await source.read(CHUNK)
                self.bytes[direction] += len(chunk)
                free = max(free, time.monotonic()) + 8 * len(chunk) / self.link.bits_per_second
                under_way.put_nowait((free + self.link.round_trip / 2, chunk))

        async def deliver() -> None:
            while True:
                due, chunk = await under_way.get()
                await asyncio.sleep(due - time.monotonic())
                if not chunk:
                    return sink.close()
                sink.write(chunk)

        await asyncio.gather(take(), deliver())
