/** The flags that commands share, and the parsers of their values. */
import { InvalidArgumentError, Option, type Command } from 'commander';
import { isHex } from '../../lib/base/bytes.ts';
import { MAX_FAULTS } from '../../lib/base/limits.ts';
import { MISBEHAVIOURS } from '../../lib/misbehaviour/modes.ts';
import { objectionToUrl } from '../../lib/ring/url.ts';

export const DEV_FOLDER = '.ringfort';
/** Where etcd's clients look by default. */
export const GATEWAY_ADDRESS = '127.0.0.1:2379';
export const DEV_CLIENT_FILE = `${DEV_FOLDER}/client.json`;

const UNITS: [names: RegExp, ms: number][] = [
  [/^(ms|msecs?|millis|milliseconds?)$/, 1],
  [/^(s|secs?|seconds?)$/, 1000],
  [/^(m|mins?|minutes?)$/, 60_000],
  [/^(h|hrs?|hours?)$/, 3_600_000],
  [/^(d|days?)$/, 86_400_000],
];
/** The longest that a timer can wait is a little more. */
const LONGEST_DAYS = 24;

/** The sum of amounts with their units, such as `1m30s` or `10 S`. */
export function durationWithin(leastMs: number, mostDays: number, examples: string): (text: string) => number {
  return (text) => {
    let sum = 0;
    const rest = text
      .toLowerCase()
      .replace(/\s*(\d+(?:\.\d+)?|\.\d+)\s*([a-z]+)\s*/gy, (_, amount: string, unit: string) => {
        sum += Number(amount) * (UNITS.find(([names]) => names.test(unit))?.[1] ?? NaN);
        return '';
      });
    const ms = Math.round(sum);
    // Nothing is the same in every unit.
    if (((text !== '' && rest === '') || text === '0') && ms >= leastMs && ms <= mostDays * 86_400_000) return ms;
    throw new InvalidArgumentError(`Give a time with its unit, ${examples} up to ${mostDays}d.`);
  };
}

export const duration: (text: string) => number = durationWithin(1, LONGEST_DAYS, 'such as 500ms, 10s or 1m30s,');

/** Its value is in milliseconds. */
export function durationOption(flags: string, meaning: string, byDefault: string): Option {
  return new Option(flags, meaning).argParser(duration).default(duration(byDefault), byDefault);
}

export function wholeNumber(least: number, most = 2 ** 48 - 1): (text: string) => number {
  return (text) => {
    if (/^\d+$/.test(text) && Number(text) >= least && Number(text) <= most) return Number(text);
    throw new InvalidArgumentError(`Give a whole number from ${least} to ${most}.`);
  };
}

/** `HOST:PORT` and `http://…` as the address that they probably stand for. */
function asWebSocketUrl(text: string): string {
  return /^[^/]+:\d+$/.test(text) ? `ws://${text}` : text.replace(/^http(s?):/i, (_, s: string) => `ws${s}:`);
}

/** A node's own address goes on record, so whether it has TLS is not guessed. */
export function nodeUrl(text: string): string {
  const objection = objectionToUrl(text);
  if (!objection) return text;
  const meant = asWebSocketUrl(text);
  throw new InvalidArgumentError(objectionToUrl(meant) ? objection : `${objection}. Did you mean ${meant}?`);
}

/** A seed is only a place to try, and whoever answers there has to prove itself. */
export function seedUrls(text: string, earlier: string[] = []): string[] {
  const listed = text.split(/,\s*(?=[^,/]+:\d+(?:,|$)|\w+:\/\/)/);
  return [...earlier, ...listed.map((each) => nodeUrl(asWebSocketUrl(each)))];
}

/** For a flag that may be given many times. */
export function repeated(parse: (text: string) => string = String): (text: string, earlier?: string[]) => string[] {
  return (text, earlier = []) => [...earlier, parse(text)];
}

export function withExamples(command: Command, ...examples: string[]): Command {
  return command.addHelpText('after', `\nExamples:\n${examples.map((example) => `  ${example}`).join('\n')}`);
}

export function jsonOption(): Option {
  return new Option('--json', 'print the result as JSON');
}

export function seedOption(): Option {
  return new Option('--seed <url>', "a node's address to start from; may be repeated").argParser(seedUrls);
}

export function caOption(): Option {
  return new Option('--tls-ca <file>', 'trust this certificate authority (PEM) for wss://').env('RINGFORT_CA');
}

export function faultsOption(): Option {
  return new Option('--faults <f>', 'how many faulty nodes each key survives')
    .argParser(wholeNumber(0, MAX_FAULTS))
    .default(1);
}

export function evictAfterOption(): Option {
  return durationOption('--evict-after <time>', 'ask to evict a neighbour that is dead for this long', '5m');
}

export function serviceOption(): Option {
  const meaning = 'host the service that this module exports by default; may be repeated';
  return new Option('--service <file>', meaning).argParser(repeated());
}

export function serviceTimeoutOption(): Option {
  return durationOption('--service-timeout <time>', "stop a call of a service's code that runs for this long", '1s');
}

export function misbehaveOption(meaning: string): Option {
  return new Option('--misbehave <mode>', meaning).choices(MISBEHAVIOURS);
}

export interface ReachOptions {
  /** Undefined leaves it to the library, whose default stretches on a slow line. */
  timeout?: number;
  seed?: string[];
  tlsCa?: string;
  json?: boolean;
}

/** Adds the flags of every command that reaches a ring. */
export function withReachOptions(command: Command, timeout?: string): Command {
  const [flags, meaning] = ['--timeout <time>', 'how long to wait for the ring'];
  return command
    .addOption(
      timeout === undefined
        ? new Option(flags, `${meaning} (default: 10s)`).argParser(duration)
        : durationOption(flags, meaning, timeout),
    )
    .addOption(seedOption())
    .addOption(caOption())
    .addOption(jsonOption());
}

export interface RingOptions extends ReachOptions {
  ring: string;
}

/** Adds a command that uses a ring through a client file. Its action gets `RingOptions`. */
export function ringCommand(parent: Command, nameAndArguments: string): Command {
  const ring = new Option('--ring <file>', 'the client file').env('RINGFORT_RING').default(DEV_CLIENT_FILE);
  return withReachOptions(parent.command(nameAndArguments).addOption(ring));
}

export interface AdminOptions extends ReachOptions {
  admin: string;
}

/** Adds a command that needs the authority's key. Its action gets `AdminOptions`. */
export function adminCommand(parent: Command, nameAndArguments: string, timeout?: string): Command {
  const command = parent.command(nameAndArguments).requiredOption('--admin <file>', "the ring's admin.json");
  return withReachOptions(command, timeout);
}

export function ringIdOption(meaning: string): Option {
  return new Option('--ring-id <id>', meaning).argParser((text) => {
    if (isHex(text.toLowerCase())) return text.toLowerCase();
    throw new InvalidArgumentError("A ring's id is 64 hex digits.");
  });
}
