import type { Ring } from '../../lib/client/api.ts';
import { succeeded, type TestRing } from '../cluster/harness.ts';
import type { Build, Finished } from '../cluster/processes.ts';

/** Someone who works on a ring with one build: with its library, and with its command. */
export class User {
  private constructor(
    readonly ring: TestRing,
    readonly build: Build,
    readonly client: Ring,
  ) {}

  static async of(ring: TestRing, build: Build): Promise<User> {
    return new User(ring, build, await ring.connect({ build }));
  }

  /** Runs a command that asks the ring, with time enough for a loaded machine. */
  attempt(args: string[], input?: Uint8Array): Promise<Finished> {
    return this.ring.cli([...args, '--timeout', '45s'], { build: this.build, input });
  }

  /** The same, for one that must succeed. */
  async run(args: string[], input?: Uint8Array): Promise<Finished> {
    return succeeded(await this.attempt(args, input));
  }

  async admin(args: string[]): Promise<void> {
    succeeded(await this.ring.admin(args, { build: this.build }));
  }
}
