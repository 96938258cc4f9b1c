import { once } from 'node:events';
import { fileURLToPath } from 'node:url';
import { expect } from 'chai';
import { until } from '../support/until.ts';
import type { Ports } from './ports.ts';
import { RINGFORT, launch, type Finished, type RunOptions } from './processes.ts';

export const COUNTER = fileURLToPath(new URL('counter.mjs', import.meta.url));

/** A failure as users are promised it: that exit code, and one or two lines on stderr. */
export function expectFailure({ code, stderr }: Finished, exit: number, words: string | RegExp): void {
  if (typeof words === 'string') expect(stderr).to.include(words);
  else expect(stderr).to.match(words);
  expect(stderr).to.match(/^ringfort: .+\n(.+\n)?$/);
  expect(code, stderr).to.equal(exit);
}

export function jsonLines({ stdout }: { stdout: string }): any[] {
  return stdout.split('\n').flatMap((line) => (line ? [JSON.parse(line)] : []));
}

/** Free ports that follow one another, as `dev` needs them. */
export async function takeRow(ports: Ports, length: number): Promise<number[]> {
  let row: number[] = [];
  while (row.length < length) {
    const port = await ports.take();
    row = port === row.at(-1)! + 1 ? [...row, port] : [port];
  }
  return row;
}

/** A command that goes on while the test looks at what it has printed. */
export class Running {
  readonly child: ReturnType<typeof launch>;
  readonly exited: Promise<number | null>;
  stdout = '';
  stderr = '';

  constructor(args: string[], options?: RunOptions, command = [process.execPath, RINGFORT]) {
    this.child = launch([...command, ...args], options);
    this.child.stdout.setEncoding('utf8').on('data', (text) => (this.stdout += text));
    this.child.stderr.setEncoding('utf8').on('data', (text) => (this.stderr += text));
    this.exited = once(this.child, 'close').then(([code]) => code);
  }

  prints(pattern: RegExp): Promise<RegExpExecArray> {
    return until(`it prints ${pattern}`, () => {
      const found = pattern.exec(this.stdout);
      if (!found) throw new Error(this.stdout + this.stderr);
      return found;
    });
  }

  stop(signal: NodeJS.Signals = 'SIGINT'): Promise<number | null> {
    this.child.kill(signal);
    return this.exited;
  }
}
