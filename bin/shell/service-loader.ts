/** Loads a user's service, also from a folder in which the package is not installed. */
import { existsSync, realpathSync } from 'node:fs';
import Module, { createRequire, register } from 'node:module';
import { extname } from 'node:path';
import { pathToFileURL } from 'node:url';
import { messageOf } from '../../lib/base/errors.ts';
import { checkService, type AnyService } from '../../lib/services/define.ts';
import { Exit, Failure } from './failure.ts';

const ownFile = (path: string): string => new URL(path + extname(import.meta.url), import.meta.url).href;
const LIBRARY = ownFile('../../actors/index');

let required: Promise<void> | undefined;
let isHooked = false;

/** No public hook reaches `require` on Node 20, and before 22.12 it cannot load the package by itself. */
async function serveRequire(): Promise<void> {
  const library: unknown = await import(LIBRARY);
  const loader = Module as unknown as { _load: (request: string, ...rest: unknown[]) => unknown };
  const load = loader._load.bind(Module);
  loader._load = (request, ...rest) => (request === 'ringfort' ? library : load(request, ...rest));
}

function canImportLibrary(file: string): boolean {
  // `require` looks there too, and `import` does not.
  if (process.env.NODE_PATH) return false;
  try {
    return Boolean(createRequire(file).resolve('ringfort'));
  } catch {
    return false;
  }
}

async function defaultExportOf(file: string): Promise<unknown> {
  await (required ??= serveRequire());
  // Only if need be, since hooks cost a thread.
  if (!isHooked && !canImportLibrary(file)) {
    register(ownFile('./service-hooks'), { data: LIBRARY });
    isHooked = true;
  }
  const { default: exported } = (await import(pathToFileURL(file).href)) as { default?: Record<string, unknown> };
  // A module that was compiled to CommonJS has its default export one level down.
  return exported?.__esModule || (exported?.default && !exported.name) ? exported.default : exported;
}

function nextStepAfter(fault: string): string {
  if (/outside a module|Unexpected token 'export'/.test(fault)) return 'Node takes it for CommonJS: name it .mjs.';
  if (/is not defined in ES module scope/.test(fault)) return 'Node takes it for an ES module: name it .cjs.';
  return '--service takes a JavaScript module with "export default defineService({ … })".';
}

export async function loadService(path: string): Promise<AnyService> {
  try {
    if (!existsSync(path)) throw new Error('there is no such file');
    const service = await defaultExportOf(realpathSync(path));
    if (service === undefined) throw new Error('it has no default export');
    checkService(service);
    return service;
  } catch (error) {
    const fault = messageOf(error);
    throw new Failure(Exit.usage, `cannot load the service in ${path}: ${fault}`, nextStepAfter(fault));
  }
}
