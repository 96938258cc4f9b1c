/** The flags that commands share, and the parsers of their values. */
import { InvalidArgumentError, Option, type Command } from 'commander';
import { isHex } from '../lib/bytes.ts';
import { objectionToUrl } from '../lib/ring/url.ts';

export const DEV_FOLDER = '.ringfort';

const MS_PER_UNIT: Record<string, number> = { ms: 1, s: 1000, m: 60_000, h: 3_600_000, d: 86_400_000 };
/** The longest that a timer can wait is a little more. */
const LONGEST_DAYS = 24;

function duration(text: string): number {
  const [, amount, unit = ''] = /^(\d+(?:\.\d+)?)(ms|s|m|h|d)$/.exec(text) ?? [];
  const ms = Math.round(Number(amount) * (MS_PER_UNIT[unit] ?? NaN));
  if (ms >= 1 && ms <= LONGEST_DAYS * 86_400_000) return ms;
  throw new InvalidArgumentError(`Give a time with its unit, such as 500ms, 10s or 5m, up to ${LONGEST_DAYS}d.`);
}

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

export function nodeUrl(text: string): string {
  const objection = objectionToUrl(text);
  if (objection) throw new InvalidArgumentError(objection);
  return text;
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
  return new Option('--seed <url>', "a node's address to start from; may be repeated").argParser(repeated(nodeUrl));
}

export function caOption(): Option {
  return new Option('--tls-ca <file>', 'trust this certificate authority (PEM) for wss://').env('RINGFORT_CA');
}

export interface ReachOptions {
  timeout: number;
  seed?: string[];
  tlsCa?: string;
  json?: boolean;
}

/** Adds the flags of every command that reaches a ring. */
export function withReachOptions(command: Command, timeout = '10s'): Command {
  return command
    .addOption(durationOption('--timeout <time>', 'how long to wait for the ring', timeout))
    .addOption(seedOption())
    .addOption(caOption())
    .addOption(jsonOption());
}

export interface RingOptions extends ReachOptions {
  ring: string;
}

/** Adds a command that uses a ring through a client file. Its action gets `RingOptions`. */
export function ringCommand(parent: Command, nameAndArguments: string): Command {
  const ring = new Option('--ring <file>', 'the client file').env('RINGFORT_RING').default(`${DEV_FOLDER}/client.json`);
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
