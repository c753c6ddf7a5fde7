import { once } from 'node:events';
import { type AddressInfo, connect, createServer, type Socket } from 'node:net';

const TICK_MS = 5;
/** A line that has been idle saves up no more than this much of its time. */
const BURST_MS = 50;

export interface Line {
  /** Towards the client. The other way has no limit. */
  bytesPerSecond: number;
  /** Each way. */
  delayMs: number;
}

/**
 * A TCP proxy that reads from the broker no faster than a line would carry it. The rest waits in the kernel's
 * buffers, where the broker counts it as sent, and only when those are full does the broker's socket block.
 */
export class Throttle {
  /** Bytes that have gone towards the client. */
  carried = 0;
  /** While set, it carries nothing towards the client. */
  stalled = false;
  private readonly sockets: Socket[] = [];
  private readonly server = createServer({ noDelay: true }, (client) => this.join(client));

  private constructor(
    private readonly port: number,
    private readonly line: Line,
  ) {}

  static async start(brokerUrl: string, line: Line): Promise<Throttle> {
    const throttle = new Throttle(Number(new URL(brokerUrl).port), line);
    await once(throttle.server.listen(0, '127.0.0.1'), 'listening');
    return throttle;
  }

  get url(): string {
    return `ws://127.0.0.1:${(this.server.address() as AddressInfo).port}`;
  }

  close(): void {
    this.server.close();
    for (const socket of this.sockets) socket.destroy();
  }

  private join(client: Socket): void {
    const { bytesPerSecond, delayMs } = this.line;
    const broker = connect({ port: this.port, host: '127.0.0.1', noDelay: true });
    const pass = (to: Socket, bytes: Buffer): void => void setTimeout(() => to.write(bytes), delayMs);
    let credit = 0;
    let last = performance.now();
    const timer = setInterval(() => {
      const now = performance.now();
      credit = Math.min(credit + ((now - last) * bytesPerSecond) / 1000, (BURST_MS * bytesPerSecond) / 1000);
      last = now;
      if (this.stalled) return;
      // With nothing buffered this reads 0 bytes, which asks the kernel for more.
      const bytes: Buffer | null = broker.read(Math.min(Math.floor(credit), broker.readableLength));
      if (bytes === null) return;
      credit -= bytes.length;
      this.carried += bytes.length;
      pass(client, bytes);
    }, TICK_MS);
    client.on('data', (bytes: Buffer) => pass(broker, bytes));
    for (const socket of [client, broker]) {
      this.sockets.push(socket);
      // `close` follows every error.
      socket.on('error', () => {});
      socket.on('close', () => {
        clearInterval(timer);
        client.destroy();
        broker.destroy();
      });
    }
  }
}
