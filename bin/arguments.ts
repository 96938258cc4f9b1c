/** The words of a command line as people type them, before they are parsed. */
import { isUtf8 } from 'node:buffer';
import { readFileSync } from 'node:fs';
import type { Command, Option } from 'commander';
import { Exit, Failure } from './shell/failure.ts';
import { note } from './shell/print.ts';

/** Other stores' words for the very same thing. */
const SYNONYMS = new Map(Object.entries({ set: 'put', del: 'delete', rm: 'delete', unset: 'delete', ls: 'list' }));

/** Words that are not sure enough to act on. */
const LIKELY: [words: string[], meant: string][] = [
  [['cat', 'read', 'show', 'fetch'], 'get'],
  [['add', 'write', 'store', 'update', 'insert'], 'put'],
  [['keys', 'scan'], 'list'],
  [['log', 'versions'], 'history'],
  [['tail', 'follow', 'subscribe'], 'watch'],
  [['backup', 'dump', 'snapshot', 'save'], 'export'],
  [['restore', 'load'], 'import'],
  [['health', 'info', 'members', 'nodes', 'ping'], 'status'],
  [['start', 'run', 'serve', 'server', 'up'], 'dev or node'],
  [['join'], 'invite'],
  [['database', 'databases'], 'db'],
  [['transaction', 'tx'], 'txn'],
  [['compact', 'compaction'], 'db compact'],
  [['lease'], 'put --ttl'],
  [['elect', 'mutex'], 'lock'],
  [['version'], '--version'],
];

/** The bytes of the last `count` arguments, where the system shows them. */
function rawArguments(count: number): Buffer[] {
  try {
    const all = readFileSync('/proc/self/cmdline', 'latin1').split('\0').slice(0, -1);
    return all.slice(-count).map((each) => Buffer.from(each, 'latin1'));
  } catch {
    return [];
  }
}

/** Node has put U+FFFD for whatever was not UTF-8, so that different keys would be one. U+FFFD itself is allowed. */
export function checkEncoding(args: string[]): void {
  if (!args.some((arg) => arg.includes('\ufffd'))) return;
  const raw = rawArguments(args.length);
  const nextStep = 'Convert it, as with "iconv -f latin1". A value of any bytes goes on stdin: ringfort put KEY < FILE';
  const bad = raw.find((bytes) => !isUtf8(bytes));
  if (bad) {
    throw new Failure(Exit.usage, `the argument ${JSON.stringify(bad.toString().slice(0, 60))} is not UTF-8`, nextStep);
  }
  // npx is a Node program too, and passes on what it made of them.
  if (raw.length < args.length || process.env.npm_command === 'exec') {
    note(`Warning: an argument holds U+FFFD, so it may not have been UTF-8. ${nextStep}`);
  }
}

function optionsBelow({ commands }: Command): Option[] {
  return commands.flatMap((command) => [...command.options, ...optionsBelow(command)]);
}

function commandFor(parent: Command, word: string): Command | undefined {
  const named = (name?: string): Command | undefined => parent.commands.find((command) => command.name() === name);
  const command = named(word) ?? named(SYNONYMS.get(word));
  const meant = command || parent.parent ? undefined : LIKELY.find(([words]) => words.includes(word))?.[1];
  if (meant) throw new Failure(Exit.usage, `unknown command '${word}'`, `Did you mean ${meant}?`);
  return command;
}

/** `--prefix` has a value for one command and none for others, so the command that follows decides. */
function takesValue(parent: Command, flag: string, later: string[]): boolean {
  const isValued = ({ long, required }: Option): boolean => long === flag && required;
  const all = optionsBelow(parent).filter(({ long }) => long === flag);
  if (all.every(isValued)) return true;
  const commands = later.flatMap((word) => parent.commands.filter((command) => command.name() === word));
  return commands[0]?.options.some(isValued) ?? false;
}

/** With each command under its own name, and flags that came before it after it. */
export function inUsualForm(program: Command, args: string[]): string[] {
  const [path, early, rest]: [string[], string[], string[]] = [[], [], [...args]];
  for (let command = program; command.commands.length > 0;) {
    const [word = ''] = rest;
    const [flag] = word.split('=');
    const isOwn = command.options.some(({ long }) => long === flag);
    if (!isOwn && optionsBelow(command).some(({ long }) => long === flag)) {
      early.push(...rest.splice(0, flag === word && takesValue(command, word, rest.slice(2)) ? 2 : 1));
      continue;
    }
    const inner = commandFor(command, word);
    // With no command to take the flags, the parser is left to say what is missing.
    if (!inner) return [...path, ...rest];
    rest.shift();
    path.push(inner.name());
    command = inner;
  }
  return [...path, ...early, ...rest];
}

/** A sentence to put before the pointer to the help, for a usage error with a usual cause. */
export function adviceOn(cause: string, command: Command): string {
  if (command.name() === 'remove' && cause.includes('--admin')) return 'This removes a node; "delete" deletes a key. ';
  const takesRing = command.options.some(({ long }) => long === '--ring');
  if (takesRing && cause.startsWith("unknown option '--admin")) return 'To act as the admin, pass its file as --ring. ';
  if (command.registeredArguments.length === 0) return '';
  if (command.name() === 'lock') return cause.startsWith('unknown option') ? 'The command goes after --. ' : '';
  if (cause.startsWith('too many arguments')) return 'Quote an argument that holds spaces. ';
  const isUnknownFlag = cause.startsWith('unknown option') && !cause.includes('Did you mean');
  return isUnknownFlag ? 'If it is not a flag, put the flags first and then --, as in: ringfort put -- KEY -x. ' : '';
}
