/** Runs the bundle. Parsing it is a quarter of a command's time, so the build leaves V8's compiled form beside it. */
import { createHash } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { fileURLToPath } from 'node:url';
import { Script } from 'node:vm';

export const BUNDLE = fileURLToPath(new URL('../bundle.cjs', import.meta.url));
const CACHE = fileURLToPath(new URL('../bundle.cache', import.meta.url));
const DIGEST_BYTES = 32;

interface Bundle {
  command(): unknown;
  library(): unknown;
}

type Body = (exports: object, require: NodeJS.Require, filename: string, load: (url: string) => unknown) => void;

let running: Bundle | undefined;

const digestOf = (source: Buffer, code: Buffer): Buffer => createHash('sha256').update(source).update(code).digest();

/** V8 turns down the code of another version, but would run one that is damaged, or was made of another source. */
function codeFor(source: Buffer): Buffer | undefined {
  try {
    const cache = readFileSync(CACHE);
    const code = cache.subarray(DIGEST_BYTES);
    return digestOf(source, code).equals(cache.subarray(0, DIGEST_BYTES)) ? code : undefined;
  } catch {
    return undefined;
  }
}

function compile(source: Buffer, cachedData?: Buffer): Script {
  const wrapped = `(function (exports, require, __filename, __import) {${source.toString()}\n})`;
  return new Script(wrapped, { filename: BUNDLE, cachedData });
}

function run(script: Script): Bundle {
  const exports = {};
  (script.runInThisContext() as Body)(exports, createRequire(BUNDLE), BUNDLE, (url) => import(url));
  return exports as Bundle;
}

export function bundle(): Bundle {
  if (running) return running;
  const source = readFileSync(BUNDLE);
  return (running = run(compile(source, codeFor(source))));
}

/** It holds what loading the library has compiled. */
export function writeCache(): void {
  const source = readFileSync(BUNDLE);
  const script = compile(source);
  run(script).library();
  const code = script.createCachedData();
  writeFileSync(CACHE, Buffer.concat([digestOf(source, code), code]));
}
