/**
 * Checks the options of every call, which may come from untyped code. A name that a call does not know is ignored,
 * unless the caller could believe that it has an effect.
 */
import { RingfortError } from '../base/errors.ts';
import { bare, meantBy } from '../base/near-miss.ts';
import type { Ring } from './api.ts';

const COMMON = ['timeout', 'signal'];
const WRITE = [...COMMON, 'ifVersion'];
const WATCH = [...COMMON, 'afterVersion', 'ifAhead'];
const ALL = [...new Set([...WRITE, ...WATCH])];

/** Options of other stores, as `bare` spells them. */
interface Lure {
  names: RegExp;
  /** By default, every call. */
  calls?: string[];
  /** Whether the value asks for something that does not happen anyway. By default, each does. */
  asks?: (value: unknown) => boolean;
  advice: string;
}

function anyOf(...names: string[]): RegExp {
  return new RegExp(`^(?:${names.join('|')})$`);
}

const WHICH =
  '(?:only|if|at|asof|after|before|from|since|start|min|max|prev|previous|old|last|base|current|expect|expected|require|required|match|mod|modify|create|wait|with|check)';
const BY_VERSION = 'put and delete take ifVersion, where 0 means absent, and watch takes afterVersion';

const LURES: Lure[] = [
  {
    names: anyOf('(?:request|call|op|operation)?(?:timeout|deadline)(?:in)?(?:ms|millis\\w*|s|sec\\w*)?', 'maxtimems'),
    advice: 'give timeout, in milliseconds',
  },
  { names: anyOf('(?:abort|cancel|cancell?ation)(?:signal|controller|token)'), advice: 'give signal, an AbortSignal' },
  {
    names: anyOf(
      `${WHICH}*(?:version|ver|revision|rev|generation|etag)(?:s|id|number|stamp|match(?:es)?)?`,
      `${WHICH}+(?:index|value|val|exists?|kv|hash)`,
      '(?:only|put|set|create)?(?:if|unless)(?:not|none)?(?:exists?|absent|present|missing|match(?:es)?|eq|equals?|new)?',
      'cas|compare(?:and\\w+)?|(?:pre)?condition(?:s|al|expression)?|expect(?:ed)?|prev|previous|asof|where',
      '(?:must)?(?:not)?exists?',
    ),
    advice: BY_VERSION,
  },
  {
    names: anyOf('nx|xx|(?:create|insert|update)only|only(?:new|create)|exclusive|unique|no(?:clobber|overwrite)'),
    asks: Boolean,
    advice: BY_VERSION,
  },
  { names: anyOf('create|absent|immutable'), calls: ['put'], asks: Boolean, advice: BY_VERSION },
  { names: anyOf('(?:allow)?overwrite|upsert|replace|clobber|create'), asks: (on) => on === false, advice: BY_VERSION },
  {
    names: anyOf('ttl\\w*|\\w+ttl|timetolive|lease(?:id)?|[ep]x(?:at)?|expir\\w+|maxage|ephemeral'),
    asks: Boolean,
    advice: "nothing expires in the table, but a database's keys can have a lease",
  },
  {
    names: anyOf('tx|txn|transaction|lock|acquire|fence|fencingtoken|snapshot|idempotency(?:key|token)'),
    asks: Boolean,
    advice: 'each call stands alone, and ifVersion makes a write conditional; a database has transactions and locks',
  },
  { names: anyOf('dryrun|append|merge|encrypt(?:ed|ion\\w*)?'), asks: Boolean, advice: 'it would have no effect' },
  {
    names: anyOf('readonly'),
    calls: ['put', 'delete', 'service'],
    asks: Boolean,
    advice: 'grant a read-only credential',
  },
  {
    names: anyOf('(?:value)?encoding'),
    calls: ['put', 'putBlob'],
    asks: (encoding) => typeof encoding === 'string' && /^(?:base64|hex|latin1|utf-?16)/i.test(encoding),
    advice: 'a string is stored as UTF-8, so pass bytes for anything else',
  },
  {
    names: anyOf('(?:with|is)?prefix|recursive|recurse|range(?:end)?'),
    calls: ['get', 'delete', 'watch', 'history', 'list'],
    asks: Boolean,
    advice: 'a call is for one key, and list takes a prefix as its first argument',
  },
  {
    names: anyOf('after|since|from|start|startafter'),
    calls: ['watch'],
    advice: 'give afterVersion',
  },
  {
    names: anyOf(
      'limit|max|maxkeys|offset|skip|cursor|reverse|desc|descending|filter|delimiter',
      'after|before|since|until|from|to|start|end|start(?:after|at|key)|endkey|[gl]te?',
    ),
    calls: ['list', 'history', 'watch'],
    asks: Boolean,
    advice: 'it gives everything in its own order, so skip items or leave the loop',
  },
];

function invalid(fault: string): RingfortError {
  return new RingfortError('INVALID_ARGUMENT', fault);
}

/** Whether this is something else that was put where options belong. */
export function isNoOptions(given: unknown): boolean {
  if (typeof given !== 'object' || given === null) return true;
  if (Object.getPrototypeOf(given) === Object.prototype) return false;
  return Symbol.iterator in given || given instanceof AbortSignal || given instanceof Promise || given instanceof Date;
}

function adviceOn(call: string, known: string[], name: string, value: unknown): string | undefined {
  const meant = meantBy(name, ALL);
  if (meant) return known.includes(meant) ? `did you mean ${meant}?` : `it takes ${known.join(', ') || 'none'}`;
  const written = bare(name);
  return LURES.find(
    ({ names, calls, asks }) => (calls?.includes(call) ?? true) && (asks?.(value) ?? true) && names.test(written),
  )?.advice;
}

/** What is wrong with `args[at]` as the options of a call, if anything. */
function faultIn(call: string, known: string[], args: unknown[], at: number): RingfortError | undefined {
  const given = args[at];
  if (given === undefined) return undefined;
  if (isNoOptions(given)) {
    // `keys.map(ring.get)` passes an index and the array.
    const mapped = args[at + 1];
    if (typeof given === 'number' && Array.isArray(mapped) && mapped[given] === args[0]) return undefined;
    return invalid(`the options of ${call} are an object: { ${known.join(', ')} }`);
  }
  const options = given as Record<string, unknown>;
  for (const name in options) {
    if (known.includes(name) || options[name] === undefined) continue;
    const advice = adviceOn(call, known, name, options[name]);
    if (advice) return invalid(`${call} has no option ${JSON.stringify(name)}: ${advice}`);
  }
  const signal = options.signal as Partial<AbortSignal> | null | undefined;
  if (signal === undefined || signal === null || typeof signal.throwIfAborted === 'function') return undefined;
  return invalid("signal is an AbortSignal, such as a controller's .signal");
}

/** Each call fails in the way that it fails otherwise. */
const rejects = (fault: Error): Promise<never> => Promise.reject(fault);

async function* failsInLoop(fault: Error): AsyncGenerator<never> {
  yield await rejects(fault);
}

function throws(fault: Error): never {
  throw fault;
}

/** Where a call's options are among its arguments, how it fails, and which it knows. */
type Shape = [at: number, fail: (fault: Error) => unknown, known?: string[]];

/** The compiler asks for a row for each call that `Ring` gains. */
const RING: Record<Exclude<keyof Ring, 'id' | 'caller' | 'close'>, Shape> = {
  put: [2, rejects, WRITE],
  get: [1, rejects],
  delete: [1, rejects, WRITE],
  history: [1, failsInLoop],
  watch: [1, failsInLoop, WATCH],
  list: [1, failsInLoop],
  putBlob: [1, rejects],
  getBlob: [1, rejects],
  service: [2, throws],
  receipt: [1, rejects],
  database: [1, throws, []],
  databases: [0, failsInLoop],
  status: [0, rejects],
  locate: [1, rejects],
};

export function withCheckedOptions<R extends Ring>(ring: R): R {
  const checked = Object.entries(RING).map(([call, [at, fail, known = COMMON]]) => {
    const run = ring[call as keyof typeof RING] as (...args: unknown[]) => unknown;
    const guarded = (...args: unknown[]): unknown => {
      const fault = faultIn(call, known, args, at);
      return fault ? fail(fault) : run(...args);
    };
    return [call, guarded] as const;
  });
  return { ...ring, ...Object.fromEntries(checked) };
}
