/** One end of an ordered, reliable connection between brokers: a WebSocket, or the simulator's. */
export interface Wire {
  /** Frames sent before the connection has opened wait for it. */
  send(frame: Uint8Array): void;
  /** Drops the connection after what has been sent. The handler hears nothing more. */
  close(): void;
  /** Bytes sent and not yet taken by the network. */
  readonly buffered: number;
}

export interface WireHandler {
  frame(bytes: Uint8Array): void;
  /** Part of a frame has arrived, so the other end is alive even if the frame is slow. */
  activity(): void;
  /** What had piled up in `buffered` has been taken by the network. */
  drained?(): void;
  /** `refused` means that nothing listens at the address; silence and resets do not show that. */
  closed(refused: boolean, cause: string): void;
}

/** Opens a connection. Never calls the handler before it returns. */
export type Dial = (url: string, handler: WireHandler) => Wire;
