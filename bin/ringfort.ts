#!/usr/bin/env node
import { readFileSync } from 'node:fs';
import { Command, CommanderError } from 'commander';
import { adviceOn, checkEncoding, inUsualForm } from './arguments.ts';
import { addAccessCommands } from './commands/access.ts';
import { addBackupCommands } from './commands/backup.ts';
import { addBrowseCommands } from './commands/browse.ts';
import { addCallCommand } from './commands/call.ts';
import { addDashboardCommand } from './commands/dashboard.ts';
import { addDatabaseCommands } from './commands/database.ts';
import { addDevCommand } from './commands/dev.ts';
import { addFileCommands } from './commands/file.ts';
import { addGatewayCommand } from './commands/gateway.ts';
import { addInitCommand } from './commands/init.ts';
import { addInspectCommand } from './commands/inspect.ts';
import { addMembershipCommands } from './commands/membership.ts';
import { addNodeCommand } from './commands/node.ts';
import { addPaperCommands } from './commands/papers.ts';
import { addSalvageCommand } from './commands/salvage.ts';
import { addStatusCommand } from './commands/status.ts';
import { addTableCommands } from './commands/table.ts';
import { addVerifyCommand } from './commands/verify.ts';
import { Exit, asFailure } from './shell/failure.ts';
import { withExamples } from './shell/options.ts';
import { note, printBytes } from './shell/print.ts';

const EXIT_CODES = `
Exit codes: 0 done, 1 not found, 2 bad usage or input, 3 version mismatch or
failed comparison, 4 unavailable or outcome unknown, 5 denied or wrong ring,
6 anything else. "lock" passes on the exit code of its command.`;

function packageVersion(): string {
  const manifest = new URL('../../package.json', import.meta.url);
  return (JSON.parse(readFileSync(manifest, 'utf8')) as { version: string }).version;
}

function explainUsageErrors(command: Command, words: string): void {
  command.configureOutput({
    outputError(text) {
      const cause = text.replace(/^error: /, '').replaceAll('\n', ' ');
      note(`ringfort: ${cause.trim()}`);
      note(`${adviceOn(cause, command)}Run "${words} --help" for usage and examples.`);
    },
  });
  for (const inner of command.commands) explainUsageErrors(inner, `${words} ${inner.name()}`);
}

function buildProgram(): Command {
  const program = new Command('ringfort')
    .description('A store that stays right when some of its servers lie.')
    .version(packageVersion())
    // So that "file get --version N" is not taken for the program's own flag.
    .enablePositionalOptions()
    .configureHelp({
      subcommandTerm: (command) => `${command.name()} ${command.usage().replace('[options]', '').trim()}`,
    })
    .exitOverride();

  program.commandsGroup('Running a ring:');
  addDevCommand(program);
  addInitCommand(program);
  addNodeCommand(program);
  addStatusCommand(program);
  addDashboardCommand(program);
  addInspectCommand(program);
  addSalvageCommand(program);
  program.commandsGroup('Members and clients:');
  addMembershipCommands(program);
  addAccessCommands(program);
  addPaperCommands(program);
  program.commandsGroup('Using a ring:');
  addTableCommands(program);
  addBrowseCommands(program);
  addDatabaseCommands(program);
  addCallCommand(program);
  addGatewayCommand(program);
  addVerifyCommand(program);
  addFileCommands(program);
  addBackupCommands(program);
  program.helpCommand('help [command]', 'explain a command, with examples');

  withExamples(program, 'ringfort dev', 'ringfort put colour green', 'ringfort get colour', 'ringfort put --help');
  program.addHelpText('after', EXIT_CODES);
  explainUsageErrors(program, 'ringfort');
  return program;
}

function report(error: unknown): Exit {
  if (error instanceof CommanderError) return error.exitCode === 0 ? Exit.done : Exit.usage;
  const { exit, message, nextStep } = asFailure(error);
  note(`ringfort: ${message.trim().replace(/\s*\n\s*/g, ' ')}`);
  if (nextStep) note(nextStep);
  return exit;
}

/** A command may have an exit code of its own to give. */
const outcome = (): number => Number(process.exitCode ?? Exit.done);

process.on('uncaughtException', (error) => process.exit(report(error)));
// A reader that has had enough, such as `head`, is no failure.
process.stdout.on('error', (error: NodeJS.ErrnoException) => {
  process.exit(error.code === 'EPIPE' ? outcome() : report(error));
});
process.stderr.on('error', () => {});

async function main(args: string[]): Promise<void> {
  checkEncoding(args);
  const program = buildProgram();
  await program.parseAsync(inUsualForm(program, args), { from: 'user' });
}

async function end(exit: number): Promise<never> {
  await printBytes('');
  // A user's service may have left a timer or a socket open.
  process.exit(exit);
}

// Node would exit with 0, as if the command had succeeded.
process.once('beforeExit', () => process.exit(report(new Error('the command waited for something that never came'))));
void main(process.argv.slice(2)).then(outcome, report).then(end);
