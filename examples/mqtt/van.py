"""A van that knows only MQTT: it reports its position as it speeds up, and prints the alerts that it gets."""

import argparse
import json
import threading
import time

import paho.mqtt.client as mqtt

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("name", help="such as van-1")
parser.add_argument("--host", default="127.0.0.1")
parser.add_argument("--port", type=int, default=1883)
parser.add_argument("--interval", type=float, default=1, help="seconds between reports")
arguments = parser.parse_args()

# From version 2, paho wants to be told which form its callbacks have. These take either.
version = [mqtt.CallbackAPIVersion.VERSION2] if hasattr(mqtt, "CallbackAPIVersion") else []
client = mqtt.Client(*version, client_id=arguments.name)
subscribed = threading.Event()
client.on_connect = lambda *_: client.subscribe(f"vans/{arguments.name}/alert")
client.on_subscribe = lambda *_: subscribed.set()
client.on_message = lambda _client, _data, message: print(message.payload.decode(), flush=True)
client.connect(arguments.host, arguments.port)
client.loop_start()
subscribed.wait()

try:
    step = 0
    while True:
        report = {"lon": round(13.3 + step % 200 / 1000, 3), "lat": 52.52, "speed": 30 * (step % 5), "t": time.time()}
        client.publish(f"vans/{arguments.name}/position", json.dumps(report), qos=1)
        time.sleep(arguments.interval)
        step += 1
except KeyboardInterrupt:
    client.disconnect()
