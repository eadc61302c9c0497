"""A proxy that holds back each HTTP request, and logs its time, its sender and its first line.

Usage: delay.py HOST PORT SERVER_PORT SECONDS LOG. The server listens on this host's loopback.
"""

import asyncio
import re
import sys
import time
from contextlib import suppress

REQUEST = re.compile(rb"((?:GET|HEAD|PUT|POST|DELETE) /\S*) HTTP/1\.1\r\n")
BUFFER = 2**20


async def serve(host, port, server_port, seconds, log):
    async def forward(reader, writer, sender=None):
        with suppress(ConnectionError):
            # A client awaits each answer before it asks again, so a request starts a read.
            while data := await reader.read(BUFFER):
                if sender and (request := REQUEST.match(data)):
                    print(time.time(), sender, request[1].decode(), file=log, flush=True)
                    await asyncio.sleep(seconds)
                writer.write(data)
                await writer.drain()
        writer.close()

    async def connect(from_client, to_client):
        try:
            from_server, to_server = await asyncio.open_connection(
                "127.0.0.1", server_port, limit=BUFFER
            )
        except ConnectionError:  # it is still starting
            to_client.close()
            return
        sender = to_client.get_extra_info("peername")[0]
        await asyncio.gather(
            forward(from_client, to_server, sender), forward(from_server, to_client)
        )

    server = await asyncio.start_server(connect, host, port, limit=BUFFER, backlog=1024)
    await server.serve_forever()


if __name__ == "__main__":
    host, port, server_port, seconds, path = sys.argv[1:]
    with open(path, "a") as log:
        asyncio.run(serve(host, int(port), int(server_port), float(seconds), log))
