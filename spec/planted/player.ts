/** A process that plays bundled scenes, one bundle after another. Each has its own copy of all but the packages. */
import { createRequire } from 'node:module';
import { compileFunction } from 'node:vm';
import Mocha from 'mocha';

export interface Order {
  bundle: string;
  scenes: string[];
}

export interface Played {
  title: string;
  failure: string | undefined;
}

process.on('message', ({ bundle, scenes }: Order) => {
  const titles = scenes.map((scene) => scene.replace(/[^\w ]/g, '\\$&')).join('|');
  const mocha = new Mocha({ grep: new RegExp(`(${titles})$`), timeout: 0, reporter: Mocha.reporters.Base });
  const played: Played[] = [];
  mocha.suite.emit('pre-require', globalThis, '', mocha);
  compileFunction(bundle, ['require'])(createRequire(import.meta.url));
  mocha
    .run(() => {
      mocha.dispose();
      process.send!(played);
    })
    .on('pass', ({ title }) => played.push({ title, failure: undefined }))
    .on('fail', ({ title }, error) => played.push({ title, failure: String(error.message) }));
});
