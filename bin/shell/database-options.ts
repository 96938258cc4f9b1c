/** The flags of databases, and which of them go together. */
import { InvalidArgumentError, Option, type Command } from 'commander';
import { LEAST_LEASE_MS } from '../../lib/base/limits.ts';
import { Exit, Failure } from './failure.ts';
import { durationWithin, wholeNumber } from './options.ts';

/** The seats count these times, so no timer of ours limits them. */
const LONGEST_DAYS = 3650;

export function databaseOption(meaning = 'use this database, and not the table'): Option {
  return new Option('--db <name>', meaning).argParser((name) => {
    if (name !== '') return name;
    throw new InvalidArgumentError("A database's name is not empty.");
  });
}

export function ttlOption(meaning: string): Option {
  const parse = durationWithin(LEAST_LEASE_MS, LONGEST_DAYS, 'such as 30s or 5m, from 1s');
  return new Option('--ttl <time>', meaning).argParser(parse);
}

export function keepForOption(): Option {
  const parse = durationWithin(0, LONGEST_DAYS, 'such as 0s, 5m or 7d,');
  return new Option('--keep-for <time>', 'keep each revision for at least this long').argParser(parse);
}

export function revisionOption(flags: string, meaning: string, least: number): Option {
  return new Option(flags, meaning).argParser(wholeNumber(least));
}

/** A bare `G` is refused, since tools differ on whether it is 1000 or 1024 to the third. */
export function sizeInBytes(text: string): number {
  const [, amount, power, isBinary] = /^(\d+(?:\.\d+)?) *(?:([kmgt])(i)?b|b)?$/.exec(text.toLowerCase()) ?? [];
  const unit = power ? (isBinary ? 1024 : 1000) ** ('kmgt'.indexOf(power) + 1) : 1;
  const bytes = Math.round(Number(amount) * unit);
  if (bytes < 2 ** 48 && (power || Number.isInteger(Number(amount)))) return bytes;
  throw new InvalidArgumentError('Give a number of bytes, or a size such as 500MB or 2GiB, below 256TiB.');
}

/** Lets one of the table's commands take --db, with `options`, which mean nothing without it. */
export function withDatabaseOptions(command: Command, ...options: Option[]): Command {
  const own = [...options, new Option('--key-base64', 'the key is given in base64, for one that is not text')];
  command.addOption(databaseOption());
  for (const option of own) command.addOption(option.helpGroup('With --db:'));
  return command.hook('preAction', () => {
    const given = command.options.filter((option) => command.getOptionValue(option.attributeName()) !== undefined);
    const counterpart = (flag = '', from: string, to: string): string | undefined =>
      command.options.find(({ long }) => long !== flag && long === flag.replace(from, to))?.long;
    const isDatabase = command.getOptionValue('db') !== undefined;
    for (const option of given) {
      const { long } = option;
      const meant = isDatabase ? counterpart(long, 'version', 'revision') : counterpart(long, 'revision', 'version');
      if (isDatabase && meant)
        throw new Failure(Exit.usage, `${long} does not go with --db`, `A database has ${meant}.`);
      if (isDatabase || !own.includes(option)) continue;
      const nextStep = meant ? `The table has ${meant}.` : 'The table cannot do that, and a database can.';
      throw new Failure(Exit.usage, `${command.name()} ${long} needs --db NAME`, nextStep);
    }
  });
}
