import type { EventEmitter } from 'node:events';
import type { Socket } from 'node:net';
import { Deferred, ignorable } from '../../core/deferred.js';
import { SettingsError } from '../validation.js';

/** Each method takes one JSON value, and perhaps a socket. */
type MethodTable<Table> = Record<keyof Table, (argument: never, socket?: Socket) => unknown>;

type ChannelMessage =
  | { call: number; method: string; argument: unknown }
  | { answer: number; value?: unknown; error?: { name: string; message: string } };

interface ChannelCallOptions {
  /** The other process gets a copy of it. The caller still closes its own. */
  socket?: Socket;
  timeoutMs?: number;
}

/** The other process has gone, or has not answered in time. */
export class NoAnswerError extends Error {}

/** Calls between a process and its child, in both directions, over Node's IPC channel. */
export class ProcessChannel<Local extends MethodTable<Local>, Remote extends MethodTable<Remote>> {
  private readonly open = new Map<number, Deferred<unknown>>();
  private calls = 0;

  constructor(
    private readonly peer: EventEmitter & Pick<NodeJS.Process, 'connected' | 'send'>,
    private readonly methods: Local,
  ) {
    peer.on('message', (message: ChannelMessage, socket?: Socket) => this.receive(message, socket));
    // A child that dies before it has acknowledged a socket emits only `exit`.
    for (const end of ['disconnect', 'exit']) {
      peer.on(end, () => {
        for (const answer of this.open.values()) answer.reject(new NoAnswerError('The process has gone.'));
      });
    }
  }

  /** Rejects with the method's own error, or with a `NoAnswerError`. A caller may ignore the outcome. */
  call<Name extends keyof Remote & string>(
    method: Name,
    argument?: Parameters<Remote[Name]>[0],
    { socket, timeoutMs }: ChannelCallOptions = {},
  ): Promise<Awaited<ReturnType<Remote[Name]>>> {
    const call = this.calls++;
    const answer = new Deferred<unknown>();
    const giveUp = (): void => answer.reject(new NoAnswerError('The process does not answer.'));
    const timer = timeoutMs === undefined ? undefined : setTimeout(giveUp, timeoutMs);
    this.open.set(call, answer);
    this.send({ call, method, argument }, socket, giveUp);
    const settled = answer.promise.finally(() => {
      clearTimeout(timer);
      this.open.delete(call);
    });
    return ignorable(settled as Promise<Awaited<ReturnType<Remote[Name]>>>);
  }

  private async receive(message: ChannelMessage, socket?: Socket): Promise<void> {
    if ('answer' in message) {
      const { answer, value, error } = message;
      const Failure = error?.name === SettingsError.name ? SettingsError : Error;
      if (error) this.open.get(answer)?.reject(new Failure(error.message));
      else this.open.get(answer)?.resolve(value);
      return;
    }
    try {
      const value = await this.methods[message.method as keyof Local](message.argument as never, socket);
      this.send({ answer: message.call, value });
    } catch (error) {
      const { name, message: text } = error as Error;
      this.send({ answer: message.call, error: { name, message: text } });
    }
  }

  private send(message: ChannelMessage, socket?: Socket, failed?: () => void): void {
    if (!this.peer.connected) failed?.();
    else this.peer.send?.(message, socket, { keepOpen: true }, (error) => error && failed?.());
  }
}
