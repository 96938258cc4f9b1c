/** The library's transaction, written as JSON. Bytes are { "base64": … }, and a value may also be "valueBase64". */
import { fromBase64 } from '../../lib/base/bytes.ts';
import { RingfortError } from '../../lib/base/errors.ts';
import { MAX_TRANSACTION_DEPTH, MAX_TRANSACTION_FILE_BYTES } from '../../lib/base/limits.ts';
import type { Transaction } from '../../lib/client/database/api.ts';
import { transactionOf } from '../../lib/client/database/forms.ts';
import { badFile } from '../../storage/text/files.ts';
import { parseJson, readText } from '../../storage/text/text-file.ts';

const EXAMPLE = '{"compare": [{"key": "a", "modRevision": 0}], "success": [{"put": "a", "value": "x"}]}';
/** Each transaction takes three levels, and a span of bytes two more. */
const MOST_LEVELS = 3 * MAX_TRANSACTION_DEPTH + 2;

export async function readTransaction(
  chunks: AsyncIterable<Uint8Array> | Iterable<Uint8Array>,
  name: string,
): Promise<Transaction> {
  const text = await readText(chunks, name, MAX_TRANSACTION_FILE_BYTES);
  if (!text.trim()) throw badFile(name, `it is empty; give a transaction, such as ${EXAMPLE}`);
  const parsed = parseJson(text, name, `give one transaction, with no comments or trailing commas, such as ${EXAMPLE}`);
  checkStructure(text, name);
  const transaction = withBytes(parsed, name, '') as Transaction;
  checkParts(transaction, name);
  return transaction;
}

/** Of a field that is given twice, the parser keeps the last, and a comparison would be lost without a word. */
function checkStructure(json: string, name: string): void {
  const open: Set<string>[] = [];
  // With no escaped quote left, a string ends at the next one.
  const plain = json.replace(/\\["\\]/g, (escape) => (escape === '\\"' ? '\\u0022' : '\\u005c'));
  for (const { 0: token, 1: quoted, 2: colon, index } of plain.matchAll(/("[^"]*")(\s*:)?|[[\]{}]/g)) {
    if (token === '{' || token === '[') open.push(new Set());
    if (token === '}' || token === ']') open.pop();
    if (open.length > MOST_LEVELS) throw badFile(name, `transactions nest up to ${MAX_TRANSACTION_DEPTH} deep`);
    if (!colon) continue;
    const [field, fields] = [JSON.parse(quoted as string) as string, open.at(-1) as Set<string>];
    if (fields.size < fields.add(field).size) continue;
    const line = plain.slice(0, index).split('\n').length;
    throw badFile(name, `line ${line}: ${JSON.stringify(field.slice(0, 64))} is given twice in one object`);
  }
}

function withBytes(given: unknown, name: string, path: string): unknown {
  if (Array.isArray(given)) return given.map((item, at) => withBytes(item, name, `${path}[${at}]`));
  if (typeof given !== 'object' || given === null) return given;
  const inner = (field: string): string => (path ? `${path}.${field}` : field).slice(0, 256);
  const bytesIn = (field: string, text: unknown): Buffer => {
    const bytes = typeof text === 'string' ? fromBase64(text) : undefined;
    if (bytes) return bytes;
    throw badFile(name, `${inner(field)} is not base64`);
  };
  const fields = Object.entries(given) as [string, unknown][];
  if (fields.length === 1 && 'base64' in given) return bytesIn('base64', given.base64);
  if ('value' in given && 'valueBase64' in given) throw badFile(name, `${path} has both value and valueBase64`);
  return Object.fromEntries(
    fields.map(([field, each]) =>
      field === 'valueBase64' ? ['value', bytesIn(field, each)] : [field, withBytes(each, name, inner(field))],
    ),
  );
}

/** The library has the rules. Asking it about each part alone tells where the fault is, before the ring is reached. */
function checkParts(transaction: Transaction, name: string): void {
  const check = (part: Transaction, place: string): void => {
    try {
      transactionOf(part);
    } catch (error) {
      if (!(error instanceof RingfortError)) throw error;
      const inJson = error.message
        .replace('a Uint8Array', '{"base64": "…"}')
        .replace('a whole number', '$&, with no quotes,');
      throw badFile(name, place + inJson, error);
    }
  };
  for (const list of ['compare', 'success', 'failure'] as const) {
    const parts = (Object(transaction) as Record<string, unknown>)[list];
    if (Array.isArray(parts)) parts.forEach((part: unknown, at) => check({ [list]: [part] }, `${list}[${at}]: `));
  }
  check(transaction, '');
}
