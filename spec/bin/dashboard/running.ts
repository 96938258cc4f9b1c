import { once } from 'node:events';
import { RINGFORT, launch, type RunOptions } from '../../cluster/processes.ts';
import { until } from '../../support/until.ts';

/** A `ringfort` command that goes on until it is stopped. */
export class Running {
  stdout = '';
  stderr = '';
  private readonly child;
  private readonly closed;

  constructor(args: string[], options?: RunOptions & { flags?: string[] }) {
    this.child = launch([process.execPath, ...(options?.flags ?? []), RINGFORT, ...args], options);
    this.child.stdout.setEncoding('utf8').on('data', (text) => (this.stdout += text));
    this.child.stderr.setEncoding('utf8').on('data', (text) => (this.stderr += text));
    this.closed = once(this.child, 'close');
  }

  prints(pattern: RegExp): Promise<RegExpExecArray> {
    return until(`it prints ${pattern}`, () => {
      const found = pattern.exec(this.stdout);
      if (!found) throw new Error(this.stdout + this.stderr);
      return found;
    });
  }

  /** As Ctrl-C does. Returns the exit code. */
  async stop(): Promise<number | null> {
    this.child.kill('SIGINT');
    return (await this.closed)[0];
  }
}
