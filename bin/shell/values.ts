/** Keys and values on their way in and out, for the table and for databases. */
import { isUtf8 } from 'node:buffer';
import { asBuffer } from '../../lib/base/bytes.ts';
import { plural } from '../../lib/base/text.ts';
import { Exit, Failure } from './failure.ts';
import { writeTo } from './paths.ts';
import { note, printBytes, printable, size } from './print.ts';

export async function readValueFromStdin(mostBytes: number): Promise<Buffer> {
  if (process.stdin.isTTY) note('Type the value and end it with Ctrl-D, or pass it: ringfort put KEY VALUE');
  const pieces: Buffer[] = [];
  let length = 0;
  for await (const piece of process.stdin as AsyncIterable<Buffer>) {
    length += piece.length;
    if (length > mostBytes) {
      const cause = `the value is too large: the limit is ${mostBytes} bytes (${size(mostBytes)})`;
      throw new Failure(Exit.usage, cause, '"ringfort file put NAME PATH" stores any size.');
    }
    pieces.push(piece);
  }
  return Buffer.concat(pieces);
}

/** `given` is the argument, if the value did not come from stdin. */
export function warnOfSlip(given: string | undefined, stored: string | Uint8Array): void {
  if (given === '-') note('Warning: stored the text "-". To store stdin, leave the value out: ringfort put KEY < FILE');
  if (stored.length === 0)
    note(`Warning: stored an empty value${given === undefined ? ', since stdin was empty' : ''}.`);
}

export async function printValue(value: Uint8Array): Promise<void> {
  await printBytes(value);
  if (process.stdout.isTTY && value.at(-1) !== 0x0a) await printBytes('\n');
}

export function describeValue(value: Uint8Array | undefined): string {
  if (!value) return '(deleted)';
  return isUtf8(value) ? printable(asBuffer(value).toString()) : `(${plural(value.length, 'byte')}, not text)`;
}

export function writeReceipt(path: string, receipt: object): Promise<void> {
  return writeTo(path, [`${JSON.stringify(receipt, null, 2)}\n`]);
}
