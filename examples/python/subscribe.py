"""Prints the events that match a filter, and goes on from its cursor after a lost broker or a restart."""

import argparse
import json
import os
import sys
from collections import OrderedDict
from pathlib import Path

from mesh import run_command

REMEMBERED_IDS = 100_000


class Subscriber:
    """Calls handle(event) for each event, and save(cursor) once all before that cursor have been handled."""

    def __init__(self, mesh, stream, filter, handle, cursor=None, save=lambda cursor: None):
        self.mesh = mesh
        self.request = {"op": "sub", "id": 1, "stream": stream, "filter": filter}
        self.handle = handle
        self.save = save
        self.cursor = cursor
        # For each source, the number of the last event that has been dealt with.
        self.reached = dict(cursor["sources"]) if cursor else {}
        self.seen = OrderedDict()

    async def run(self):
        await self.mesh.run(self._follow)

    async def _follow(self, _fresh):
        await self.mesh.send({**self.request, "cursor": self._position()} if self.cursor else self.request)
        while True:
            async for message in self.mesh.receive():
                op = message["op"]
                if op == "events":
                    self._deliver(message)
                elif op == "cursor":
                    self._replace(message["cursor"])
                elif op == "gap":
                    print(f"gap: events may have been missed ({message['reason']})", file=sys.stderr, flush=True)
                elif op == "ok":
                    print("subscribed", file=sys.stderr, flush=True)
                # Cursors also come while nothing matches. One that is not renewed grows too old to resume from.
                if op in ("events", "cursor") and self.cursor:
                    self.save(self._position())

    def _deliver(self, message):
        for i, (event, offset) in enumerate(zip(message["events"], message["at"])):
            # An event that its publisher sent again may have gone through two brokers.
            number = message["numbers"][i] if "numbers" in message else message["first"] + offset
            event_id = (message["publisher"], number)
            if event_id not in self.seen:
                self.handle(event)
                self.seen[event_id] = None
                if len(self.seen) > REMEMBERED_IDS:
                    self.seen.popitem(last=False)
            source = message["source"]
            self.reached[source] = max(self.reached.get(source, 0), message["base"] + offset)

    def _replace(self, cursor):
        self.cursor = cursor
        self.reached = {name: max(at, self.reached.get(name, 0)) for name, at in cursor["sources"].items()}

    def _position(self):
        return {**self.cursor, "sources": dict(self.reached)}


async def main(mesh, arguments):
    path = arguments.cursor_file

    def save(cursor):
        # By renaming, so that a crash leaves the old cursor or the new one.
        if path:
            draft = Path(f"{path}.tmp")
            draft.write_text(json.dumps(cursor))
            os.replace(draft, path)

    def handle(event):
        print(json.dumps(event), flush=True)

    cursor = json.loads(path.read_text()) if path and path.exists() else None
    await Subscriber(mesh, arguments.stream, arguments.filter, handle, cursor, save).run()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("stream")
    parser.add_argument("filter", nargs="?", default={}, help="such as 'speed > 100'")
    parser.add_argument("--cursor-file", type=Path, help="go on from the cursor in this file, and keep it up to date")
    run_command(parser, main)
