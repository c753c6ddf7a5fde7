/** A client's connection as the broker sees it: a WebSocket, or the simulator's. */
export interface ClientSocket {
  /** A text frame on a JSON connection, a binary one on a CBOR connection. */
  send(frame: Buffer): void;
  close(status: number, reason: string): void;
  /** Runs a task once the other end has read all that has been sent so far. */
  whenRead?(task: () => void): void;
  /** Of the other end. */
  readonly address?: string;
  /** The memory that it takes beyond a plain one's, as for compression. */
  readonly extraBytes?: number;
  /** Ends the connection at once, and frees what the socket holds. */
  abort?(): void;
  /** Stops and starts reading, which slows a publisher. */
  pause(): void;
  resume(): void;
  /** Bytes sent and not yet taken by the network. */
  readonly buffered: number;
}

export interface ClientHandler {
  frame(bytes: Buffer, binary: boolean): void;
  /** What had piled up in `buffered` has been taken by the network. */
  drained(): void;
  closed(): void;
}
