import { malformed } from '../overlay/codec.js';
import type { MeshContext } from '../overlay/context.js';
import type { Peer } from '../overlay/peer.js';
import type { Routes } from './routes.js';

/** Both are shares of one event loop's time, from 0 to 1. */
export interface LoadReport {
  readonly load: number;
  /** How much more load it would take from another broker. */
  readonly room: number;
}

interface LoadMessage extends LoadReport {
  t: 'load';
  /** The sender wants the receiver's reports. Only one end of a shortcut may have chosen it. */
  watching: boolean;
}

/** Exchanges load with the neighbours and shortcuts. A report is sent once for each link and change. */
export class LoadReports {
  /** Both by broker id, and only for as long as the link is up. */
  private readonly heard = new Map<string, { peer: Peer; message: LoadMessage }>();
  private readonly told = new Map<string, { peer: Peer; message: LoadMessage }>();

  constructor(
    private readonly context: MeshContext,
    private readonly routes: Routes,
  ) {
    context.mesh.onLinkDown((id) => {
      this.heard.delete(id);
      this.told.delete(id);
    });
    context.mesh.handle<LoadMessage>('load', (message, peer) => {
      if (![message.load, message.room].every(isShare)) throw malformed('a load is not from 0 to 1');
      this.heard.set(peer.id, { peer, message });
    });
  }

  /** The brokers whose reports are kept up to date. */
  get watched(): Peer[] {
    return [...this.context.mesh.neighbors, ...this.routes.shortcuts];
  }

  of(peer: Peer): LoadReport | undefined {
    return this.told.get(peer.id)?.message.watching ? this.heard.get(peer.id)?.message : undefined;
  }

  /** Sends this broker's report to those that want it and lack it. */
  announce({ load, room }: LoadReport): void {
    const { mesh } = this.context;
    const watched = new Map(this.watched.map((peer) => [peer.id, peer]));
    const others = [...this.heard.values(), ...this.told.values()].map(({ peer }) => peer);
    for (const peer of [...watched.values(), ...others]) {
      const last = this.told.get(peer.id)?.message;
      const watching = watched.has(peer.id);
      const wanted = this.heard.get(peer.id)?.message.watching === true;
      const stale = last?.load !== load || last.room !== room;
      const due = watching !== (last?.watching ?? false) || (wanted && stale);
      if (!due || !mesh.isLinked(peer)) continue;
      const message: LoadMessage = { t: 'load', load, room, watching };
      this.told.set(peer.id, { peer, message });
      mesh.send(peer, message);
    }
  }
}

export const isShare = (value: unknown): boolean => typeof value === 'number' && value >= 0 && value <= 1;
