/** `npm run states -- --faults F`: one seat's state machine, as a Markdown table and a Mermaid diagram. */
import { Command, InvalidArgumentError } from 'commander';
import { MAX_FAULTS } from '../../lib/base/limits.ts';
import { renderCounts, renderMachine } from './render.ts';

function parseFaults(text: string): number {
  if (/^[1-9]\d*$/.test(text) && Number(text) <= MAX_FAULTS) return Number(text);
  throw new InvalidArgumentError(`Give a whole number from 1 to ${MAX_FAULTS}.`);
}

const { faults } = new Command('npm run states --')
  .option('--faults <f>', 'faulty seats to tolerate, out of 3f+1', parseFaults, 1)
  .parse()
  .opts<{ faults: number }>();

console.log(`${renderCounts([faults])}\n\n${renderMachine(faults)}`);
