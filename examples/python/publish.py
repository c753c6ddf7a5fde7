"""Publishes the JSON lines of standard input, and sends again whatever a lost broker has not acknowledged."""

import argparse
import asyncio
import json
import os
import sys

from mesh import run_command


class Publisher:
    """For one stream. Await each call before the next."""

    def __init__(self, mesh, stream, key=None):
        self.mesh = mesh
        self.head = {"op": "pub", "stream": stream, **({"key": key} if key else {})}
        self.next = 1
        self.position = None

    async def publish(self, events):
        """Returns once the mesh has the events."""
        message = {**self.head, "id": self.next, "first": self.next, "events": events}
        self.next += len(events)

        async def attempt(fresh):
            # On another broker, these events must still come after those that the last one took.
            await self.mesh.send({**message, "after": self.position} if fresh and self.position else message)
            return await self.mesh.answer("ok")

        self.position = (await self.mesh.run(attempt)).get("position")


async def batches():
    """Yields the lines that have arrived, so a slow input is not held back and a fast one is batched."""
    rest = b""
    while chunk := await asyncio.to_thread(os.read, sys.stdin.fileno(), 65536):
        *lines, rest = (rest + chunk).split(b"\n")
        yield lines
    yield [rest]


async def main(mesh, arguments):
    publisher = Publisher(mesh, arguments.stream, arguments.key)
    async for lines in batches():
        if events := [json.loads(line) for line in lines if line.strip()]:
            await publisher.publish(events)
    print(json.dumps({"published": publisher.next - 1}))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("stream")
    parser.add_argument("--key", help="the attribute that holds each event's key")
    run_command(parser, main)
