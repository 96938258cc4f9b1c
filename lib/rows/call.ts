/** One call of a service's code, with the context that it is lent. */
import { EMPTY } from '../base/bytes.ts';
import { RingfortError, isStackOverflow, messageOf } from '../base/errors.ts';
import {
  MAX_ALARMS,
  MAX_ALARM_NAME_BYTES,
  MAX_LEASE_MS,
  MAX_ROW_KEY_BYTES,
  MAX_VALUE_BYTES,
  MAX_VISITED_ROWS,
} from '../base/limits.ts';
import type { Desk } from '../database/editor.ts';
import type { Work } from '../database/work.ts';
import { TIMERS } from '../protocol/large.ts';
import type { AlarmContext } from '../services/rows.ts';
import { decodeValue, encodeValue, success } from '../services/values.ts';
import type { Trees } from '../tree/forest.ts';
import { keyAfter, spanOfPrefix, type Span } from '../tree/tree.ts';
import { isText } from '../wire/codec.ts';
import { noteFormer } from './backup.ts';
import { ALARM, ROW, ROWS, encodeAlarm, keyOf, nameIn, treeOf, type Standing } from './records.ts';

const EVERY_ROW = spanOfPrefix(Buffer.of(ROW));
const EVERY_ALARM = spanOfPrefix(Buffer.of(ALARM));
/** The most that a head can hold. */
const LATEST_TIME = 2 ** 48 - 1;

function checked(what: string, given: unknown, mostBytes: number): string {
  if (isText(given, mostBytes)) return given;
  if (isText(given, Infinity)) throw new RingfortError('TOO_LARGE', `${what} is at most ${mostBytes} bytes`);
  throw new TypeError(`${what} is a well-formed string`);
}

const rowKey = (given: unknown): Buffer => keyOf(ROW, checked("a row's key", given, MAX_ROW_KEY_BYTES));
const alarmKey = (given: unknown): Buffer => keyOf(ALARM, checked("an alarm's name", given, MAX_ALARM_NAME_BYTES));

function fieldsOf(given: unknown, known: string[], fault: string): Record<string, unknown> {
  const isSound = typeof given === 'object' && given && Object.keys(given).every((name) => known.includes(name));
  if (isSound) return given as Record<string, unknown>;
  throw new TypeError(fault);
}

function spanOf(given: unknown): Span {
  if (typeof given === 'string') return { start: rowKey(given), end: keyAfter(rowKey(given)) };
  const fault = 'a span is a key, { prefix }, or { start, end }';
  const { prefix, start, end } = fieldsOf(given, ['prefix', 'start', 'end'], fault);
  if (prefix === undefined ? start === undefined : start !== undefined || end !== undefined) throw new TypeError(fault);
  if (prefix !== undefined) return spanOfPrefix(rowKey(prefix));
  return { start: rowKey(start), end: end === undefined ? EVERY_ROW.end : rowKey(end) };
}

export class Call {
  private readonly trees: Trees;
  private readonly standing: Standing;
  private readonly work: Work;
  /** Undefined for a query. */
  private readonly desk: Desk | undefined;
  /** A limit or a failing store ends the call, whatever the service catches. */
  private fatal: { error: unknown } | undefined;
  private isOver = false;

  constructor(trees: Trees, standing: Standing, work: Work, desk?: Desk) {
    this.trees = trees;
    this.standing = standing;
    this.work = work;
    this.desk = desk;
  }

  /** Returns the outcome if it is a success. Throws `SERVICE_ERROR` or `TOO_LARGE` if not, or the store's own error. */
  run(name: string, code: (context: Omit<AlarmContext<unknown>, 'now'>) => unknown): Buffer {
    let result = EMPTY;
    let thrown: unknown;
    try {
      result = encodeValue(code(this.context()));
    } catch (error) {
      thrown = error;
      this.fatal ??= { error: new RingfortError('SERVICE_ERROR', messageOf(error)) };
    }
    this.isOver = true;
    if (this.fatal) {
      // A full stack is the service's fault, wherever it ran over.
      const { error } = this.fatal;
      // How far it got by then differs from seat to seat, and must not say how much more the slot has room for.
      if ([error, thrown].some(isStackOverflow)) this.work.visitedRows = MAX_VISITED_ROWS;
      throw isStackOverflow(error) ? new RingfortError('SERVICE_ERROR', messageOf(error)) : error;
    }
    if (result.length <= MAX_VALUE_BYTES) return success(decodeValue(result));
    throw new RingfortError('TOO_LARGE', `the result of ${name} is over ${MAX_VALUE_BYTES} bytes`);
  }

  private context(): Omit<AlarmContext<unknown>, 'now'> {
    const lent =
      <Args extends unknown[], T>(use: (...args: Args) => T) =>
      (...args: Args): T => {
        if (this.isOver) throw new Error('a context cannot be used after its call has returned');
        if (this.fatal) throw this.fatal.error;
        try {
          return use(...args);
        } catch (error) {
          if (error instanceof RingfortError) this.fatal ??= { error };
          throw error;
        }
      };
    return {
      rows: {
        get: lent((key: string) => this.get(rowKey(key)) as never),
        range: lent((span: unknown, options: unknown = {}) => this.range(spanOf(span), options) as never),
        count: lent((span: unknown) => this.count(spanOf(span))),
        put: lent((key: string, value: unknown) => this.put(rowKey(key), encodeValue(value))),
        delete: lent((key: string) => this.set(rowKey(key), null)),
      },
      setAlarm: lent((name: string, ms: unknown) => this.setAlarm(alarmKey(name), ms)),
      clearAlarm: lent((name: string) => this.set(alarmKey(name), null)),
    };
  }

  private get(key: Buffer): unknown {
    const value = this.inTrees(() => this.trees.tree(ROWS).get(key));
    this.work.visit(key.length + (value?.length ?? 0));
    return value && decodeValue(value);
  }

  private count(span: Span): number {
    this.work.visit(0);
    return this.inTrees(() => this.trees.tree(ROWS).count(span));
  }

  private range(span: Span, options: unknown): [string, unknown][] {
    const fault = 'range takes { limit, reverse }: a whole number, and true or false';
    const { limit = Infinity, reverse = false } = fieldsOf(options, ['limit', 'reverse'], fault);
    const isWhole = limit === Infinity || (Number.isInteger(limit) && (limit as number) >= 0);
    if (!isWhole || typeof reverse !== 'boolean') throw new TypeError(fault);
    const found: [string, unknown][] = [];
    this.work.visit(0);
    this.inTrees(() => {
      for (const [key, value] of limit === 0 ? [] : this.trees.tree(ROWS).rows(span, reverse)) {
        this.work.visit(key.length + value.length);
        if (found.push([nameIn(key), decodeValue(value)]) === limit) return;
      }
    });
    return found;
  }

  private put(key: Buffer, value: Buffer): void {
    if (value.length > MAX_VALUE_BYTES)
      throw new RingfortError('TOO_LARGE', `a row is at most ${MAX_VALUE_BYTES} bytes`);
    this.set(key, value);
  }

  private setAlarm(key: Buffer, given: unknown): void {
    if (typeof given !== 'number' || !(given >= 0 && given <= MAX_LEASE_MS)) {
      throw new TypeError(`an alarm is set for 0 to ${MAX_LEASE_MS} ms`);
    }
    const ms = Math.ceil(given);
    const { slot } = this.writingDesk();
    this.set(key, encodeAlarm({ slot, ms }, Math.min(this.standing.now + ms, LATEST_TIME)));
    if (this.inTrees(() => this.trees.tree(TIMERS).count(EVERY_ALARM)) <= MAX_ALARMS) return;
    throw new RingfortError('TOO_LARGE', `an entity has up to ${MAX_ALARMS} alarms`);
  }

  /** Returns whether the key was there. */
  private set(key: Buffer, value: Buffer | null): boolean {
    const { standing, work } = this;
    const { forest } = this.writingDesk();
    const tree = treeOf(key[0]);
    return this.inTrees(() => {
      const old = forest.tree(tree).get(key);
      // What is replaced counts as read, which also bounds what a snapshot has to keep of it.
      work.visit(old?.length ?? 0);
      if (!old && !value) return false;
      work.change(key, value?.length ?? 0);
      standing.exists = true;
      standing.bytes += (value ? key.length + value.length : 0) - (old ? key.length + old.length : 0);
      noteFormer(forest, standing, key, old);
      forest.set(tree, [{ key, value }]);
      return old !== undefined;
    });
  }

  private writingDesk(): Desk {
    if (this.desk) return this.desk;
    throw new TypeError('a query can only read');
  }

  /** After a failure in here the trees may be half changed. */
  private inTrees<T>(use: () => T): T {
    try {
      return use();
    } catch (error) {
      this.fatal = { error };
      throw error;
    }
  }
}
