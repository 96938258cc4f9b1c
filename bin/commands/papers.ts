/** The side of a party that makes its own key: keygen and accept. */
import type { Command } from 'commander';
import { plural } from '../../lib/base/text.ts';
import type { Credential } from '../../lib/crypto/credential.ts';
import { jsonOption, nodeUrl, ringIdOption, withExamples } from '../shell/options.ts';
import { columns, printResult, printable, shellWord } from '../shell/print.ts';

export function describeRights({ prefix, readOnly }: Credential): string {
  const names = prefix === '' ? 'everything' : `names that start with "${printable(prefix)}"`;
  return `may ${readOnly ? 'only read' : 'read and write'} ${names}`;
}

async function keygen(folder: string, options: { node?: string; json?: boolean }): Promise<void> {
  const { createRequest } = await import('../../storage/papers/papers.ts');
  const made = await createRequest(folder, options.node);
  const lines = [
    `Made the key of ${options.node ? 'node' : 'client'} ${made.id}.`,
    `Send ${made.request} to the ring's admin; it holds no secret. With the paper that comes back, run:`,
    `  ringfort accept ${shellWord(folder)} PAPER`,
  ];
  await printResult(options, made, lines.join('\n'));
}

async function accept(folder: string, paper: string, options: { ringId?: string; json?: boolean }): Promise<void> {
  const { acceptPaper } = await import('../../storage/papers/papers.ts');
  const { ringIdOf } = await import('../../lib/ring/genesis.ts');
  const { genesis, credential, file } = await acceptPaper(folder, paper, options.ringId);
  const { id, role } = credential;
  const ring = ringIdOf(genesis);
  const facts = [
    ['ring', ring],
    ['authority', genesis.authority],
    ['tolerates', plural(genesis.faults, 'faulty node')],
    ...genesis.founders.map((founder, at) => [`founder ${at + 1}`, founder === id ? `${founder} (you)` : founder]),
    ['you', role === 'node' ? `node ${id}` : `client ${id}, which ${describeRights(credential)}`],
  ];
  const lines = [
    columns(facts),
    '',
    options.ringId
      ? 'Next:'
      : "Compare the ring's id with the other parties, not through the admin. If it is the same:",
    role === 'node' ? `  ringfort node ${shellWord(folder)}` : `  ringfort status --ring ${shellWord(file)}`,
  ];
  await printResult(options, { ring, id, role, file, genesis }, lines.join('\n'));
}

export function addPaperCommands(program: Command): void {
  withExamples(
    program
      .command('keygen <folder>')
      .summary('make your own key, and a public request for the admin')
      .description(
        'Make a key that never leaves this machine, and a request that the admin answers with a paper: through "init --member", "invite --request" or "grant --request".',
      )
      .option('--node <url>', "the node's address; without it, the key is a client's", nodeUrl)
      .addOption(jsonOption())
      .action(keygen),
    'ringfort keygen our-node --node wss://a.example.org:7400',
    'ringfort keygen our-client',
  );
  withExamples(
    program
      .command('accept <folder> <paper>')
      .summary("complete a keygen folder with the admin's paper")
      .description("Check the admin's paper, show the ring's id, and write node.json or client.json in the folder.")
      .addOption(ringIdOption('refuse a paper of any other ring'))
      .addOption(jsonOption())
      .action(accept),
    'ringfort accept our-node node-1.paper.json',
  );
}
