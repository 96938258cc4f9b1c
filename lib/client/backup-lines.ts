/** The lines of an export. */
import { isUtf8 } from 'node:buffer';
import { asBuffer } from '../bytes.ts';

/** A value in JSON: as text if it is UTF-8, which gives the same bytes back. */
export function valueFields(value: Uint8Array): { value: string } | { valueBase64: string } {
  const bytes = asBuffer(value);
  return isUtf8(bytes) ? { value: bytes.toString() } : { valueBase64: bytes.toString('base64') };
}
