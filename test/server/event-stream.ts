import { once } from 'node:events';
import { get, type IncomingMessage } from 'node:http';
import { defer, until } from './harness.js';

/** Reads server-sent events by the rules of the HTML standard, with no reconnection. */
export class EventReader {
  /** Each has the id that a client would hold once it has had it. */
  readonly all: { type: string; text: string; data: ReturnType<typeof JSON.parse>; id: string }[] = [];
  lastId = '';
  comments = 0;
  ended = false;
  private rest = '';
  private block = { event: '', data: [], id: undefined };

  private constructor(readonly response: IncomingMessage) {
    response.setEncoding('utf8').on('data', (text) => {
      const lines = (this.rest + text).split(/\r\n|\r|\n/);
      this.rest = lines.pop();
      for (const line of lines) this.read(line);
    });
    response.on('error', () => {});
    response.on('close', () => {
      this.ended = true;
    });
    defer(() => response.destroy());
  }

  static async open({ port }: { port: number }, path: string, lastId?: string) {
    const headers = lastId === undefined ? {} : { 'last-event-id': lastId };
    const [response] = await once(get({ host: '127.0.0.1', port, path, headers, agent: false }), 'response');
    return new EventReader(response);
  }

  of(type: string) {
    return this.all.filter((event) => event.type === type).map(({ data }) => data);
  }

  /** Resolves with the data of this type, once there is so much. */
  async take(count: number, type = 'message') {
    await until(() => this.of(type).length >= count);
    return this.of(type);
  }

  private read(line: string) {
    const [, field, value] = /^([^:]*):? ?(.*)$/s.exec(line);
    if (line === '') {
      const { event, data, id } = this.block;
      const text = data.join('\n');
      this.lastId = id ?? this.lastId;
      if (data.length > 0)
        this.all.push({ type: event || 'message', text, data: JSON.parse(text), id: this.lastId });
      this.block = { event: '', data: [], id: undefined };
    } else if (field === '') this.comments++;
    else if (field === 'data') this.block.data.push(value);
    else this.block[field] = value;
  }
}
