/** What the protocol needs from the world. A node hands in the real things, and the simulator its own. */
import type { Hex } from './bytes.ts';

export interface Clock {
  /** Milliseconds since 1970. It may be wrong, and it may jump. */
  now(): number;
  /** Milliseconds since some fixed moment. It never goes back. */
  elapsed(): number;
}

export interface Random {
  /** In [0, 1). Not for secrets. */
  fraction(): number;
  bytes(length: number): Buffer;
}

/** `event` is a stable dotted name, `text` a sentence for people. What a peer sent goes in `fields` only. */
export type LogLine = (event: string, fields: Record<string, unknown>, text: string) => void;

/** What a user may choose as the least that is logged. */
export const LOG_LEVELS = ['trace', 'debug', 'info', 'warn', 'error', 'fatal', 'silent'] as const;

export interface Log {
  debug: LogLine;
  info: LogLine;
  warn: LogLine;
  error: LogLine;
}

export type CounterName =
  | 'operations' // by kind: update, read
  | 'decisions'
  | 'round_changes'
  | 'hints_followed'
  | 'messages_sent'
  | 'signatures_made'
  | 'signatures_checked'
  | 'rejected_frames' // by reason
  | 'actor_restarts' // by kind of actor
  | 'recovered_items'; // by phase: take_over, catch_up

export type DurationName =
  | 'operation' // by kind: update, read
  | 'sync'
  | 'recovery'; // by phase

export type GaugeName =
  | 'epoch'
  | 'ready'
  | 'links'
  | 'open_uids'
  | 'open_slots'
  | 'waiting_requests'
  | 'store_backlog_bytes'
  | 'link_queue_bytes'
  | 'ranges_to_take_over'
  | 'databases'
  // These are by database.
  | 'database_revision'
  | 'database_keys'
  | 'database_bytes'
  | 'database_live_bytes'
  | 'database_quota_bytes'
  | 'database_copy_ratio'
  | 'database_copy_bytes';

/** A gauge with a label gives a number for each of the label's values. */
export type GaugeReader = () => number | Map<string, number>;

export interface Meter {
  count(name: CounterName, label?: string, amount?: number): void;
  time(name: DurationName, ms: number, label?: string): void;
  /** Replaces any earlier reader of that gauge. */
  gauge(name: GaugeName, read: GaugeReader): void;
}

export interface KeyPair {
  /** The public key. */
  readonly id: Hex;
  readonly secret: Buffer;
}

export interface Signatures {
  keyPair(seed: Buffer): KeyPair;
  sign(keys: KeyPair, digest: Hex): Buffer;
  verify(signer: Hex, digest: Hex, signature: Buffer): boolean;
}

export interface Host {
  readonly clock: Clock;
  readonly random: Random;
  readonly log: Log;
  readonly meter: Meter;
  readonly signatures: Signatures;
}

/** Runs `work`, or stops it wherever it is after `ms`, with no `catch` or `finally`, and returns undefined. */
export type Watchdog = <T>(ms: number, work: () => T) => { result: T } | undefined;

export type Cancel = () => void;

/** Handles the messages that arrived since the last turn, in order. */
export type Receive<M> = (messages: M[]) => void;

/** An actor's address. It outlives restarts; what is sent during a back-off is delivered after it. */
export interface Mailbox<M> {
  send(message: M): void;
  stop(): void;
}

/**
 * One life of a supervised actor. An exception from its `Receive`, a timer or a task ends that life: its timers are
 * cancelled, its children stopped, and after a back-off `start` runs again with a new scope.
 */
export interface Scope {
  readonly alive: boolean;
  after(ms: number, action: () => void): Cancel;
  /** Runs `action` once the input of this turn of the event loop has been handled. */
  soon(action: () => void): void;
  /** Never settles if this life ends first, which is how a loop around it ends. */
  sleep(ms: number): Promise<void>;
  /** Starts `task` at once. */
  run(task: () => Promise<void>): void;
  /** Starts a child; `start` runs before this returns. `kind` names the sort of actor, and need not be unique. */
  spawn<M = never>(kind: string, start: (scope: Scope) => Receive<M> | void): Mailbox<M>;
  /** Runs `cleanUp` when this life ends, for whatever reason. */
  onStop(cleanUp: () => void): Cancel;
  /** Ends the actor for good. */
  stop(): void;
}
