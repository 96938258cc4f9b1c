/** A TCP proxy in front of one node, which can lose or slow what passes between that node and chosen callers. */
import { once } from 'node:events';
import { connect, createServer, type Server, type Socket } from 'node:net';
import type { Lane } from './line.ts';

export interface Passage {
  /** The id of the node or client that dialled, once its handshake has shown it. */
  caller: string | undefined;
  /** Whether the bytes come from the node behind the proxy. */
  reply: boolean;
  bytes: number;
}

const GREETING_BYTES = 4096;

/** The payloads of the whole WebSocket frames that a caller sent after its HTTP request. */
function unmask(stream: Buffer): Buffer {
  const payloads: Uint8Array[] = [];
  const headers = stream.indexOf('\r\n\r\n');
  for (let at = headers + 4; headers >= 0 && at + 8 <= stream.length;) {
    const short = stream[at + 1] & 0x7f;
    const length = short < 126 ? short : stream.readUInt16BE(at + 2);
    const mask = at + (short < 126 ? 2 : 4);
    at = mask + 4 + length;
    payloads.push(stream.subarray(mask + 4, at).map((byte, index) => byte ^ stream[mask + (index % 4)]));
  }
  return Buffer.concat(payloads);
}

export class Proxy {
  /** The callers that have come through. */
  readonly callers = new Set<string>();
  /** How many bytes have been lost. */
  lost = 0;
  private readonly server: Server = createServer({ noDelay: true }, (socket) => this.accept(socket));
  private readonly sockets = new Set<Socket>();
  private readonly spoiled = new Set<Socket>();
  private rule: (passage: Passage) => boolean = () => false;

  /** `knownIds` are the callers to tell apart: on loopback they all have one address. `laneOf` gives any slow way. */
  constructor(
    private readonly target: number,
    private readonly knownIds: () => string[],
    private readonly laneOf: (passage: Passage) => Lane | undefined,
  ) {}

  async listen(port: number): Promise<void> {
    await once(this.server.listen(port, '127.0.0.1'), 'listening');
  }

  /** From now on, silently loses the bytes that `rule` picks, and all that follow them the same way. */
  lose(rule: (passage: Passage) => boolean): void {
    this.rule = rule;
  }

  /** Loses no more, and ends the connections that have a hole in them. */
  heal(): void {
    this.rule = () => false;
    for (const socket of this.spoiled) socket.destroy();
  }

  close(): void {
    this.server.close();
    for (const socket of this.sockets) socket.destroy();
  }

  private accept(outer: Socket): void {
    const inner = connect({ port: this.target, host: '127.0.0.1', noDelay: true });
    let caller: string | undefined;
    let greeting = Buffer.alloc(0);
    outer.on('data', (chunk: Buffer) => {
      if (caller !== undefined || greeting.length >= GREETING_BYTES) return;
      greeting = Buffer.concat([greeting, chunk]);
      const said = unmask(greeting.subarray(0, GREETING_BYTES));
      caller = this.knownIds().find((id) => said.includes(Buffer.from(id, 'hex')));
      if (caller !== undefined) this.callers.add(caller);
    });
    this.relay(outer, inner, (bytes) => ({ caller, reply: false, bytes }));
    this.relay(inner, outer, (bytes) => ({ caller, reply: true, bytes }));
  }

  private relay(from: Socket, to: Socket, passage: (bytes: number) => Passage): void {
    this.sockets.add(from);
    const deliver = (bytes: Buffer) => !to.writable || to.write(bytes);
    let lane: Lane | undefined;
    from.on('data', (chunk: Buffer) => {
      if (this.spoiled.has(from) || this.rule(passage(chunk.length))) {
        this.spoiled.add(from);
        this.lost += chunk.length;
        return;
      }
      lane ??= this.laneOf(passage(chunk.length));
      if (lane) {
        from.pause();
        void lane.carry(chunk, deliver).then(() => from.resume());
      } else if (!deliver(chunk)) from.pause();
    });
    to.on('drain', () => lane || from.resume());
    from.on('error', () => to.destroy());
    from.on('close', () => {
      this.sockets.delete(from);
      this.spoiled.delete(from);
      to.resume().destroySoon();
    });
  }
}
