/** What lies in a node's `data/`, and store.json, which says whose store that is. */
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { crc32 } from 'node:zlib';
import * as z from 'zod';
import { RingfortError } from '../../lib/base/errors.ts';
import { StoreDamaged } from '../store/disk.ts';
import type { Owner } from '../store/layout.ts';
import { codeOf, replaceFile } from '../text/files.ts';
import { checkJson, formatJson, hexSchema, isNewerFormat } from '../text/json-forms.ts';
import { readJsonFile } from '../text/text-file.ts';

export interface Marker extends Owner {
  /** False until LevelDB has been made. From then on, a missing LevelDB is a loss. */
  opened: boolean;
}

export type DataPaths = Record<'data' | 'marker' | 'progress' | 'level' | 'setAside', string>;

const markerSchema = z.object({
  ring: hexSchema,
  node: hexSchema,
  store: hexSchema,
  opened: z.boolean(),
  checksum: z.int(),
});

export function dataPathsOf(folder: string): DataPaths {
  const data = join(folder, 'data');
  return {
    data,
    marker: join(data, 'store.json'),
    progress: join(data, 'progress'),
    level: join(data, 'level'),
    setAside: join(data, 'set-aside'),
  };
}

function checksumOf({ ring, node, store, opened }: Marker): number {
  return crc32(`${ring}${node}${store}${opened}`);
}

/** Returns nothing if there is none. Throws `StoreDamaged` if it is garbled, and another error if it is only newer. */
export async function readMarker(path: string): Promise<Marker | undefined> {
  if (!existsSync(path)) return undefined;
  let content: unknown;
  try {
    content = await readJsonFile(path);
    const { checksum, ...marker } = checkJson(path, content, ['store'], markerSchema);
    if (checksum === checksumOf(marker)) return marker;
  } catch (error) {
    const isOutOfReach = !(error instanceof RingfortError) || /^E[A-Z]+$/.test(codeOf(error.cause));
    if (isOutOfReach || isNewerFormat(content)) throw error;
  }
  throw new StoreDamaged('data/store.json is garbled');
}

export function writeMarker(path: string, marker: Marker): Promise<void> {
  return replaceFile(path, formatJson('store', { ...marker, checksum: checksumOf(marker) }));
}
