/** One key at a time: put, get and delete. */
import { Option, type Command } from 'commander';
import { MAX_VALUE_BYTES } from '../../lib/base/limits.ts';
import type { Client, Found } from '../../lib/client/api.ts';
import { valueFields } from '../../lib/client/backup/lines.ts';
import { Exit, Failure } from '../shell/failure.ts';
import { ringCommand, wholeNumber, withExamples, type RingOptions } from '../shell/options.ts';
import { isStdout, writeTo } from '../shell/paths.ts';
import { note, printBytes, printJson, printResult, size } from '../shell/print.ts';
import { clientAccess, withAccess, withClient } from '../shell/reach.ts';

interface WriteFlags extends RingOptions {
  ifVersion?: number;
}

export function noSuchKey(key: string): Failure {
  return new Failure(Exit.notFound, `key ${JSON.stringify(key)} not found`, '"ringfort list" shows the keys.');
}

async function readValueFromStdin(): Promise<Buffer> {
  if (process.stdin.isTTY) note('Type the value and end it with Ctrl-D, or pass it: ringfort put KEY VALUE');
  const pieces: Buffer[] = [];
  let length = 0;
  for await (const piece of process.stdin as AsyncIterable<Buffer>) {
    length += piece.length;
    if (length > MAX_VALUE_BYTES) {
      const cause = `the value is too large: the limit is ${MAX_VALUE_BYTES} bytes (${size(MAX_VALUE_BYTES)})`;
      throw new Failure(Exit.usage, cause, '"ringfort file put NAME PATH" stores any size.');
    }
    pieces.push(piece);
  }
  return Buffer.concat(pieces);
}

async function put(key: string, given: string | undefined, flags: WriteFlags): Promise<void> {
  const access = await clientAccess(flags);
  const value = given ?? (await readValueFromStdin());
  const result = await withAccess(access, flags, (client) => client.put(key, value, { ifVersion: flags.ifVersion }));
  if (given === '-') note('Warning: stored the text "-". To store stdin, leave the value out: ringfort put KEY < FILE');
  if (value.length === 0)
    note(`Warning: stored an empty value${given === undefined ? ', since stdin was empty' : ''}.`);
  await printResult(flags, result, String(result.version));
}

/** The value comes out of the receipt, since a second read might find another. */
async function getWithReceipt(client: Client, key: string, path: string): Promise<Found | undefined> {
  const receipt = await client.receipt(key);
  if (!receipt) return undefined;
  await writeTo(path, [`${JSON.stringify(receipt, null, 2)}\n`]);
  return { version: receipt.version, value: Buffer.from(receipt.valueBase64, 'base64') };
}

async function get(key: string, flags: RingOptions & { receipt?: string }): Promise<void> {
  const { receipt } = flags;
  const found = await withClient(flags, (client) =>
    receipt === undefined ? client.get(key) : getWithReceipt(client, key, receipt),
  );
  if (!found) throw noSuchKey(key);
  if (receipt !== undefined && isStdout(receipt)) return;
  if (flags.json) return printJson({ key, version: found.version, ...valueFields(found.value) });
  await printBytes(found.value);
  if (process.stdout.isTTY && found.value.at(-1) !== 0x0a) await printBytes('\n');
}

async function deleteKey(key: string, flags: WriteFlags): Promise<void> {
  const result = await withClient(flags, (client) => client.delete(key, { ifVersion: flags.ifVersion }));
  if (result.deleted || flags.json) await printResult(flags, result, String(result.version));
  if (!result.deleted) throw noSuchKey(key);
}

function ifVersionOption(): Option {
  const meaning = "only if this is the key's version; 0 means absent";
  return new Option('--if-version <n>', meaning).argParser(wholeNumber(0));
}

export function addTableCommands(program: Command): void {
  withExamples(
    ringCommand(program, 'put <key> [value]')
      .summary('store a value, and print its version')
      .description('Store a value, and print its version. Without a value, store stdin byte for byte.')
      .addOption(ifVersionOption())
      .action(put),
    'ringfort put colour green',
    'ringfort put logo < logo.png',
    'ringfort put colour red --if-version 1',
  );
  withExamples(
    ringCommand(program, 'get <key>')
      .summary("print a key's value")
      .description("Print a key's value: its exact bytes, with a newline added only on a terminal.")
      .option('--receipt <file>', 'also write a proof of the value and its version, for "verify"')
      .action(get),
    'ringfort get colour',
    'ringfort get logo > logo.png',
    'ringfort get colour --receipt colour.receipt.json',
  );
  withExamples(
    ringCommand(program, 'delete <key>')
      .summary('delete a key')
      .description('Delete a key, and print the version of the delete. If the key is absent, exit with 1.')
      .addOption(ifVersionOption())
      .action(deleteKey),
    'ringfort delete colour',
    'ringfort delete colour --if-version 2',
  );
}
