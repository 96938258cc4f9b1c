/** data/store.json says whose store lies beside it. */
import { join } from 'node:path';
import * as z from 'zod';
import type { Hex } from '../lib/bytes.ts';
import { replaceFile } from './files.ts';
import { checkJson, formatJson, hexSchema } from './json-forms.ts';

export interface Marker {
  ring: Hex;
  node: Hex;
  store: Hex;
  /** False until LevelDB has been made. From then on, a missing LevelDB is a loss. */
  opened: boolean;
}

const markerSchema = z.object({ ring: hexSchema, node: hexSchema, store: hexSchema, opened: z.boolean() });

export function dataFolderOf(folder: string): string {
  return join(folder, 'data');
}

export function markerPathOf(folder: string): string {
  return join(dataFolderOf(folder), 'store.json');
}

export function checkMarker(folder: string, content: unknown): Marker {
  return checkJson(markerPathOf(folder), content, ['store'], markerSchema);
}

export function writeMarker(folder: string, marker: Marker): Promise<void> {
  return replaceFile(markerPathOf(folder), formatJson('store', marker));
}
