import type { Host } from '../../lib/base/ports.ts';
import type { VirtualNetwork } from '../support/virtual-network.ts';
import type { VirtualProcess } from '../support/virtual-time.ts';
import type { Checks } from './checks.ts';

/** What a node or a client needs of the world that it runs in. */
export interface Surroundings {
  readonly network: VirtualNetwork;
  readonly checks: Checks;
  note(who: string, text: string): void;
  seeds(): string[];
  hostOf(name: string): Host & { skewMs: number };
  startProcess(name: string): VirtualProcess;
}
