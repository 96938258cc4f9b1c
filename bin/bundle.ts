/**
 * The build's second step, after `tsc`. Node spends longer finding and linking hundreds of modules than a command spends
 * on its work, so they become one file, in which each module still runs only when it is first imported. The command and
 * the library share that file, so that a service which imports the package gets the classes of the node that hosts it.
 */
import { readFileSync, readdirSync, writeFileSync } from 'node:fs';
import { basename, join, relative } from 'node:path';
import { fileURLToPath } from 'node:url';
import { build, type Metafile, type OutputFile, type Plugin } from 'esbuild';
import { BUNDLE, writeCache } from './bundled.ts';

const ROOT = fileURLToPath(new URL('../..', import.meta.url));

/** Pure JavaScript that every client loads. `ws` is left out, so that a user can update what parses strangers' frames. */
const INLINED = ['commander', 'denque', 'msgpackr', 'nact', 'zod'];

const ENTRY = `
exports.command = () => require('./bin/ringfort.ts');
exports.library = () => require('./actors/index.ts');`;

const PRELUDE = `'use strict';
const __urlInDist = (path) => new URL(path, require('node:url').pathToFileURL(__filename)).href;`;

const plugin: Plugin = {
  name: 'ringfort',
  setup(builder) {
    builder.onResolve({ filter: /^[^.]/ }, ({ path }) =>
      INLINED.includes(path.split('/')[0] ?? '') ? undefined : { external: true },
    );
    builder.onLoad({ filter: /\.ts$/ }, ({ path }) => {
      const compiled = JSON.stringify(relative(ROOT, path).replace(/\.ts$/, '.js'));
      const contents = readFileSync(path, 'utf8')
        // A module keeps the address that `tsc` gave it, and so finds its neighbours with or without this step.
        .replaceAll('import.meta.url', `__urlInDist(${compiled})`)
        // These mean the same, but one use of the first keeps all of zod, with its messages in every language.
        .replace("import { z } from 'zod'", "import * as z from 'zod'");
      return { contents, loader: 'ts' };
    });
  },
};

/** Of each package that has code in the bundle. */
function licencesOf({ inputs }: Metafile): string {
  const folders = new Set(Object.keys(inputs).flatMap((input) => /^.*node_modules\/[^/]+/.exec(input) ?? []));
  const notices = [...folders].sort().map((folder) => {
    const read = (file: string): string => readFileSync(join(ROOT, folder, file), 'utf8');
    const { name, version } = JSON.parse(read('package.json')) as { name: string; version: string };
    const files = readdirSync(join(ROOT, folder)).filter((file) => /^(licen[cs]e|notice)/i.test(file));
    if (files.length === 0) throw new Error(`${name} has no licence file`);
    return [`=== ${name} ${version} ===`, ...files.map(read)].join('\n\n');
  });
  return [`${basename(BUNDLE)} holds code of these packages.`, ...notices].join('\n\n');
}

async function exportsOf(file: string): Promise<string[]> {
  const { metafile } = await build({ entryPoints: [join(ROOT, file)], format: 'esm', write: false, metafile: true });
  return Object.values(metafile.outputs).flatMap(({ exports }) => exports);
}

const { metafile, warnings, outputFiles } = await build({
  stdin: { contents: ENTRY, resolveDir: ROOT },
  absWorkingDir: ROOT,
  outfile: BUNDLE,
  write: false,
  bundle: true,
  platform: 'node',
  target: 'node20.19',
  // As an ES module it would load every package that it names before it ran, native addons too.
  format: 'cjs',
  banner: { js: PRELUDE },
  plugins: [plugin],
  metafile: true,
});
if (warnings.length > 0) throw new Error('the bundle may not do what the modules do: see the warnings above');

const write = (file: string, text: string): void => writeFileSync(join(ROOT, 'dist', file), text);
// A script has no `import()` of its own, so it is handed one.
const script = (outputFiles[0] as OutputFile).text.replaceAll('await import(', 'await __import(');
if (/[^\w.]import\(/.test(script)) throw new Error('the bundle has an import() that is not awaited');
writeFileSync(BUNDLE, script);
writeCache();
const load = `import { bundle } from '../bin/bundled.js';`;
const names = await exportsOf('actors/index.ts');
write('bundle-licences.txt', licencesOf(metafile));
write('bin/ringfort.js', `#!/usr/bin/env node\n${load}\nbundle().command();\n`);
write('actors/index.js', `${load}\nexport const { ${names.join(', ')} } = bundle().library();\n`);
