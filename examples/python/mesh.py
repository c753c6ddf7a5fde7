"""A connection to whichever broker of a mesh answers. publish.py and subscribe.py share it."""

import asyncio
import json
import os
import random
import secrets
import sys

import websockets

DIAL_SECONDS = 5
SILENT_BEATS = 3
# These may pass, so the request is sent again on a new connection.
TEMPORARY = {
    "draining", "not_ready", "unavailable", "journal_unavailable",
    "rate_limited", "memory_full", "slow_consumer", "internal",
}  # fmt: skip


class Refused(Exception):
    """The broker would refuse the request again."""


class Interrupted(Exception):
    """The broker cannot serve this connection for now."""


CONNECTION_LOST = (Interrupted, OSError, EOFError, asyncio.TimeoutError, websockets.WebSocketException)


class Mesh:
    def __init__(self, urls, token=None, cbor=False):
        self.urls = list(urls)
        self.token = token
        self.cbor = cbor
        # With the numbers of its events, this lets brokers and subscribers tell a repeat.
        self.publisher = secrets.token_hex(8)
        self.socket = None
        self.patience = DIAL_SECONDS
        self.failures = 0
        if cbor:
            import cbor2

            self.encode, self.decode = cbor2.dumps, cbor2.loads
        else:
            self.encode, self.decode = json.dumps, json.loads

    async def run(self, work):
        """Awaits work(fresh) until it returns, on a new connection each time that one is lost."""
        while True:
            try:
                fresh = self.socket is None
                if fresh:
                    await self._connect()
                return await work(fresh)
            except CONNECTION_LOST as error:
                print(f"lost {self.urls[0]}: {error!r}", file=sys.stderr, flush=True)
                await self.close()
                self.urls.append(self.urls.pop(0))
                await asyncio.sleep(random.uniform(0.5, 1) * min(3, 0.05 * 2**self.failures))
                self.failures = min(self.failures + 1, 10)

    async def send(self, message):
        await asyncio.wait_for(self.socket.send(self.encode(message)), self.patience)

    async def receive(self):
        """Yields the messages of the next frame. An error among them is raised in its turn."""
        frame = self.decode(await asyncio.wait_for(self.socket.recv(), self.patience))
        for message in frame if isinstance(frame, list) else [frame]:
            op = message["op"]
            if op == "error":
                kind = Interrupted if message["code"] in TEMPORARY else Refused
                raise kind(f"{message['code']}: {message['message']}")
            if op == "drain":
                raise Interrupted("draining")
            if op == "ok":
                self.failures = 0
            if op in ("welcome", "peers"):
                self._learn(message["urls"])
            for warning in message.get("warnings", []):
                print(f"warning: {warning['message']}", file=sys.stderr, flush=True)
            yield message

    async def answer(self, op):
        """The next message with this op."""
        found = None
        while found is None:
            async for message in self.receive():
                if message["op"] == op:
                    found = message
        return found

    async def close(self):
        socket, self.socket = self.socket, None
        if socket is not None:
            await socket.close()

    async def _connect(self):
        self.patience = DIAL_SECONDS
        self.socket = await websockets.connect(
            self.urls[0],
            subprotocols=["rangecast.cbor"] if self.cbor else None,
            open_timeout=DIAL_SECONDS,
            close_timeout=1,
            max_size=None,
            ping_interval=None,  # The broker's beats show that it lives.
        )
        hello = {"op": "hello", "publisher": self.publisher}
        await self.send({**hello, "token": self.token} if self.token else hello)
        self.patience = SILENT_BEATS * (await self.answer("welcome"))["beat"] / 1000

    def _learn(self, urls):
        # A token must not follow a broker's word from TLS to plain text.
        secure = all(url.startswith("wss:") for url in self.urls)
        self.urls += [url for url in urls if url not in self.urls and (url.startswith("wss:") or not secure)]


def run_command(parser, main):
    """Adds the flags that both commands have, and runs main(mesh, arguments)."""
    parser.add_argument("--url", default=os.environ.get("RANGECAST_URL", "ws://127.0.0.1:7400"),
                        help="a broker, or several with commas between")  # fmt: skip
    parser.add_argument("--cbor", action="store_true", help="use CBOR on the wire")
    arguments = parser.parse_args()

    async def connected():
        mesh = Mesh(arguments.url.split(","), os.environ.get("RANGECAST_TOKEN"), arguments.cbor)
        try:
            await main(mesh, arguments)
        finally:
            await mesh.close()

    try:
        asyncio.run(connected())
    except Refused as error:
        sys.exit(str(error))
    except KeyboardInterrupt:
        sys.exit(130)
