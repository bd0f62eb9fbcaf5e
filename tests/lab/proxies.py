"""The proxies that a user's environment may name: HTTP, over TLS or not, and SOCKS."""

import asyncio
import contextlib
import ssl
import threading


class Proxy:
    """Tells its protocol from a client's first byte. It leads only to loopback."""

    def __init__(self, tls: ssl.SSLContext | None = None) -> None:
        # Each target that it was asked for, and all that it was told before the tunnels began.
        self.targets: list[str] = []
        self.heard = b""
        self._loop = asyncio.new_event_loop()
        server = asyncio.start_server(self._serve, "127.0.0.1", 0, ssl=tls)
        self._server = self._loop.run_until_complete(server)
        self.port: int = self._server.sockets[0].getsockname()[1]
        threading.Thread(target=self._loop.run_forever, daemon=True).start()

    def close(self) -> None:
        self._loop.call_soon_threadsafe(self._server.close)

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        first, ahead = await reader.readexactly(1), b""
        if first == b"\5":
            wants_login = 2 in await reader.readexactly((await reader.readexactly(1))[0])
            writer.write(b"\5\2" if wants_login else b"\5\0")
            if wants_login:
                self.heard += await reader.read(512)
                writer.write(b"\1\0")
            asked = await reader.read(512)
            target = f"{asked[5:-2].decode()}:{int.from_bytes(asked[-2:])}"
            writer.write(b"\5\0\0\1" + bytes(6))
        elif first == b"\4":
            self.heard += (asked := await reader.read(512))
            name = asked[7:].split(b"\0")[1].decode()
            target = f"{name}:{int.from_bytes(asked[1:3])}"
            writer.write(b"\0\x5a" + bytes(6))
        else:
            self.heard += (head := first + await reader.readuntil(b"\r\n\r\n"))
            target = head.split()[1].decode().removeprefix("http://").partition("/")[0]
            if head.startswith(b"CONNECT"):
                writer.write(b"HTTP/1.1 200 OK\r\n\r\n")
            else:
                ahead = head
        self.targets.append(target)
        back, forth = await asyncio.open_connection("127.0.0.1", int(target.split(":")[1]))
        forth.write(ahead)
        await asyncio.gather(copy(reader, forth), copy(back, writer))


async def copy(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    with contextlib.suppress(OSError), contextlib.closing(writer):
        while piece := await reader.read(1 << 16):
            writer.write(piece)
