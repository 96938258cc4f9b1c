import type { Command } from 'commander';
import type { FileVersion } from '../../lib/client/files/files.ts';
import { Exit, Failure } from '../shell/failure.ts';
import { ringCommand, wholeNumber, withExamples, type RingOptions } from '../shell/options.ts';
import { isStdout, withInput, writeTo } from '../shell/paths.ts';
import { note, printResult, printable, shellWord, size } from '../shell/print.ts';
import { withTransfer } from '../shell/progress.ts';
import { withClient } from '../shell/reach.ts';

function noSuchFile(name: string, version?: number): Failure {
  const file = `file ${JSON.stringify(name)}`;
  if (version === undefined)
    return new Failure(Exit.notFound, `${file} not found`, '"ringfort file list" shows the names.');
  return new Failure(
    Exit.notFound,
    `${file} has no version ${version}`,
    `"ringfort file log ${shellWord(name)}" shows its versions.`,
  );
}

function factsOf({ name, version, root, sha256, time }: FileVersion): object {
  return { name, version, size: root.size, sha256, time: new Date(time).toISOString() };
}

async function put(name: string, path: string, options: RingOptions): Promise<void> {
  const { putFile } = await import('../../lib/client/files/files.ts');
  const file = await withInput(path, (input) =>
    withClient(options, (client) =>
      withTransfer('Storing', input.read(), input.size, (content) => putFile(client, name, content, Date.now())),
    ),
  );
  await printResult(options, factsOf(file), String(file.version));
}

async function get(name: string, path: string, options: RingOptions & { version?: number }): Promise<void> {
  const { findFile, readFile } = await import('../../lib/client/files/files.ts');
  await withClient(options, async (client) => {
    const file = await findFile(client, name, options.version);
    if (!file) throw noSuchFile(name, options.version);
    if (isStdout(path)) return writeTo(path, readFile(client, file));
    await withTransfer('Fetching', readFile(client, file), file.root.size, (content) => writeTo(path, content));
    await printResult(
      options,
      factsOf(file),
      `Wrote version ${file.version} to ${printable(path)} (${size(file.root.size)}).`,
    );
  });
}

async function log(name: string, options: RingOptions): Promise<void> {
  const { fileLog } = await import('../../lib/client/files/files.ts');
  await withClient(options, async (client) => {
    let width = 0;
    let junk: Error | undefined;
    for await (const file of fileLog(client, name)) {
      if (file instanceof Error) {
        note(`Passed over: ${(junk = file).message}`);
        continue;
      }
      const version = String(file.version);
      width ||= version.length;
      const time = new Date(file.time).toISOString().replace(/\.\d+/, '');
      await printResult(
        options,
        factsOf(file),
        [version.padEnd(width), time, size(file.root.size).padStart(10), file.sha256].join('  '),
      );
    }
    if (width > 0) return;
    throw junk
      ? new Failure(Exit.other, `file ${JSON.stringify(name)} has no version that can be read`)
      : noSuchFile(name);
  });
}

function list(prefix: string | undefined, options: RingOptions): Promise<void> {
  return withClient(options, async (client) => {
    for await (const name of client.files.list(prefix)) await printResult(options, { name }, printable(name));
  });
}

export function addFileCommands(program: Command): void {
  const file = program.command('file').description('store and fetch versioned files of any size');
  withExamples(
    file,
    'ringfort file put report report.pdf',
    'ringfort file log report',
    'ringfort file get report old.pdf --version 1',
  );
  withExamples(
    ringCommand(file, 'put <name> <path>')
      .summary('store a file, and print its version')
      .description('Store a file as the next version of a name, and print that version. The path "-" is stdin.')
      .action(put),
    'ringfort file put report report.pdf',
    'tar -c site | ringfort file put site.tar -',
  );
  withExamples(
    ringCommand(file, 'get <name> <path>')
      .summary('fetch a file')
      .description('Fetch a file. The path is replaced only once all of it has arrived; "-" is stdout.')
      .option('--version <n>', 'this version, and not the latest', wholeNumber(1))
      .action(get),
    'ringfort file get report report.pdf',
    'ringfort file get site.tar - --version 3 | tar -x',
  );
  withExamples(
    ringCommand(file, 'log <name>')
      .summary("list a file's versions")
      .description("List a file's versions, newest first, each with its time, size and SHA-256.")
      .action(log),
    'ringfort file log report',
  );
  withExamples(
    ringCommand(file, 'list [prefix]').description('list the names of files').action(list),
    'ringfort file list reports/',
  );
}
