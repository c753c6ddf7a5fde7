/** Copies JetStream streams, with their messages and durable consumers, to plain data and back. */

import { headers } from 'nats';

export async function dumpStreams(nats) {
  const manager = await nats.jetstreamManager();
  const streams = [];
  for await (const { config } of manager.streams.list()) {
    const messages = (await readMessages(nats, config.name)).map(({ subject, header, data }) => ({
      subject,
      headers: Object.fromEntries(header?.keys().map((name) => [name, header.get(name)]) ?? []),
      base64: Buffer.from(data).toString('base64'),
    }));
    const consumers = (await manager.consumers.list(config.name).next())
      .filter((consumer) => consumer.config.durable_name)
      .map((consumer) => ({ config: consumer.config, acknowledged: consumer.ack_floor.stream_seq }));
    streams.push({ config, messages, consumers });
  }
  return streams;
}

export async function loadStreams(nats, streams) {
  const manager = await nats.jetstreamManager();
  const jetstream = nats.jetstream();
  for (const { config, messages, consumers } of streams) {
    await manager.streams.add({ ...config, max_age: Number(config.max_age) });
    for (const message of messages) {
      const head = headers();
      for (const [name, value] of Object.entries(message.headers)) head.set(name, value);
      await jetstream.publish(message.subject, Buffer.from(message.base64, 'base64'), { headers: head });
    }
    for (const consumer of consumers) {
      const { name } = await manager.consumers.add(config.name, consumer.config);
      const reader = await jetstream.consumers.get(config.name, name);
      for (let i = 0; i < consumer.acknowledged; i++) await (await reader.next()).ackAck();
    }
  }
}

export async function readMessages(nats, stream) {
  const { streams } = await nats.jetstreamManager();
  const { state } = await streams.info(stream, { deleted_details: true });
  const messages = [];
  for (let seq = Math.max(1, state.first_seq); seq <= state.last_seq; seq++) {
    if (!state.deleted?.includes(seq)) messages.push(await streams.getMessage(stream, { seq }));
  }
  return messages;
}
