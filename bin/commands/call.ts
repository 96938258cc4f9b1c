/** Calls a method of any service, without its definition. */
import { InvalidArgumentError, type Command } from 'commander';
import { messageOf } from '../../lib/base/errors.ts';
import { ringCommand, withExamples, type RingOptions } from '../shell/options.ts';
import { printJson } from '../shell/print.ts';
import { withClient } from '../shell/reach.ts';

const BYTES = '$base64';

/** JSON has no bytes, and would turn a number that it cannot hold into another. */
function revived(_: string, value: unknown): unknown {
  if (typeof value === 'number' && !Number.isFinite(value)) throw new Error('a number is too large');
  if (typeof value !== 'object' || value === null || !(BYTES in value) || Object.keys(value).length > 1) return value;
  const bytes = Buffer.from(String(value[BYTES]), 'base64');
  if (bytes.toString('base64') !== value[BYTES]) throw new Error(`${BYTES} takes base64, with its padding`);
  return bytes;
}

function checkExact(json: string): void {
  const numbers = json.replace(/"(?:[^"\\]|\\.)*"/g, '').match(/-?[\d.]+(?:e[+-]?\d+)?/gi) ?? [];
  const rounded = numbers.find((text) => /^-?\d+$/.test(text) && BigInt(text) !== BigInt(Number(text)));
  if (rounded) throw new Error(`${rounded} would be rounded`);
}

function jsonArguments(text: string, earlier: unknown[] = []): unknown[] {
  try {
    const value: unknown = JSON.parse(text, revived);
    checkExact(text);
    return [...earlier, value];
  } catch (error) {
    throw new InvalidArgumentError(`Each argument is JSON, and text takes quotes: '"alice"' (${messageOf(error)}).`);
  }
}

function asJson(value: unknown): unknown {
  if (value instanceof Uint8Array) return { [BYTES]: Buffer.from(value).toString('base64') };
  if (Array.isArray(value)) return value.map(asJson);
  if (typeof value !== 'object' || value === null) return value;
  return Object.fromEntries(Object.entries(value).map(([name, each]) => [name, asJson(each)]));
}

async function call(
  service: string,
  entity: string,
  method: string,
  args: unknown[],
  flags: RingOptions,
): Promise<void> {
  await printJson(asJson(await withClient(flags, (client) => client.call(service, entity, method, args))));
}

export function addCallCommand(program: Command): void {
  withExamples(
    ringCommand(program, 'call <service> <entity> <method>')
      .argument('[json...]', "the method's arguments", jsonArguments)
      .summary('call a method of a service')
      .description(`Call an update or a query of a service, and print its result as JSON. Bytes are {"${BYTES}": "…"}.`)
      .action(call),
    'ringfort call counter visits add 1',
    `ringfort call registry main lookup '"alice"'`,
  );
}
