/** `npm run explore`: every schedule of one contended slot at r = 4, scene by scene. Exits 1 if a check fails. */
import { Command, Option } from 'commander';
import { generateRules } from '../../lib/agreement/rules.ts';
import { DEEP_SCENES, QUICK_SCENES } from './scenes.ts';
import { search } from './search.ts';

const scenes = { ...QUICK_SCENES, ...DEEP_SCENES };
const { scene: chosen } = new Command('npm run explore --')
  .addOption(new Option('--scene <name...>', 'explore only these scenes').choices(Object.keys(scenes)))
  .parse()
  .opts<{ scene?: string[] }>();

for (const name of chosen ?? Object.keys(scenes)) {
  const began = performance.now();
  const { states, decided, violation } = search(generateRules(1), scenes[name]!);
  const seconds = ((performance.now() - began) / 1000).toFixed(1);
  const failure = violation ?? (decided.length < 2 ? 'a batch is decided in no schedule' : undefined);
  const size = `${states.toLocaleString('en').padStart(10)} states ${seconds.padStart(6)} s`;
  console.log(`${name.padEnd(20)} ${size}  ${failure ? `FAILED: ${failure}` : 'safe; either batch can be decided'}`);
  if (failure) process.exitCode = 1;
}
