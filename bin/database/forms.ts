/** A database's keys and rows as people type them, and as they are shown. */
import { isUtf8 } from 'node:buffer';
import { asBuffer } from '../../lib/base/bytes.ts';
import { valueFields } from '../../lib/client/backup/lines.ts';
import type { Row } from '../../lib/client/database/api.ts';
import { printable } from '../shell/print.ts';

/** Different keys stay different, since a key's own backslashes are doubled. */
export function describeKey(key: Uint8Array): string {
  if (isUtf8(key)) return printable(asBuffer(key).toString());
  const escaped = (byte: string): string => `\\x${byte.charCodeAt(0).toString(16).padStart(2, '0')}`;
  return asBuffer(key)
    .toString('latin1')
    .replaceAll('\\', '\\\\')
    .replace(/[^ -~]/g, escaped);
}

export function keyFields(key: Uint8Array): { key: string } | { keyBase64: string } {
  return isUtf8(key) ? { key: asBuffer(key).toString() } : { keyBase64: asBuffer(key).toString('base64') };
}

export function rowFields({ rawKey, value, createRevision, modRevision, version, lease }: Row): object {
  return { ...keyFields(rawKey), ...valueFields(value), createRevision, modRevision, version, lease };
}
