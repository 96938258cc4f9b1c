import { Option, type Command } from 'commander';
import { short } from '../../lib/base/bytes.ts';
import { DEFAULT_HISTORY_VERSIONS, MAX_HISTORY_VERSIONS } from '../../lib/base/limits.ts';
import { faultsOption, jsonOption, nodeUrl, repeated, wholeNumber, withExamples } from '../shell/options.ts';
import { columns, printResult, shellWord } from '../shell/print.ts';

interface InitOptions {
  node?: string[];
  member?: string[];
  faults: number;
  history: number;
  json?: boolean;
}

function summary(
  founded: { ring: string; clientFile: string; adminFile: string },
  step: string,
  rows: string[][],
): string {
  return [
    `Founded ring ${founded.ring}.`,
    '',
    step,
    columns(rows.map((row) => ['', ...row])),
    '',
    'Once the nodes run:',
    `  ringfort put colour green --ring ${shellWord(founded.clientFile)}`,
    '',
    `Keep ${founded.adminFile} safe, and away from the nodes: it admits and removes.`,
  ].join('\n');
}

async function init(dir: string, options: InitOptions): Promise<void> {
  const { node: urls = [], member: requests, faults, history } = options;
  if (requests) {
    const { createRingPapers } = await import('../../storage/papers/papers.ts');
    const founded = await createRingPapers(dir, { requests, faults, history });
    const rows = founded.nodes.map(({ id, paper, url }) => [paper, `for ${short(id)} at ${url}`]);
    return printResult(options, founded, summary(founded, 'Send each founder its paper, for "ringfort accept":', rows));
  }
  const { createRingFolder } = await import('../../storage/papers/ring-folder.ts');
  const founded = await createRingFolder(dir, { urls, faults, history });
  const rows = founded.nodes.map(({ id, folder, url }) => [
    `ringfort node ${shellWord(folder)}`,
    `# ${short(id)} at ${url}`,
  ]);
  return printResult(options, founded, summary(founded, 'Move each folder to its machine, and run:', rows));
}

export function addInitCommand(program: Command): void {
  const member = new Option('--member <request>', 'instead of --node: the request of a founder that made its own key');
  const command = program
    .command('init <dir>')
    .summary('found a ring')
    .description('Found a ring: write a folder for each node, client.json and admin.json. Nothing is overwritten.')
    .option('--node <url>', "a founder's address; repeat it at least 3f+1 times", repeated(nodeUrl))
    .addOption(member.argParser(repeated()).conflicts('node'))
    .addOption(faultsOption())
    .option(
      '--history <n>',
      'how many versions of each key are kept',
      wholeNumber(1, MAX_HISTORY_VERSIONS),
      DEFAULT_HISTORY_VERSIONS,
    )
    .addOption(jsonOption())
    .action(init);
  withExamples(
    command,
    'ringfort init ring --node ws://10.0.0.1:7400 --node ws://10.0.0.2:7400 \\',
    '                   --node ws://10.0.0.3:7400 --node ws://10.0.0.4:7400',
    'ringfort init ring --member a.json --member b.json --member c.json --member d.json',
  );
}
