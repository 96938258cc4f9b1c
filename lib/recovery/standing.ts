import type { Scope } from '../base/ports.ts';
import { percentDone, plural } from '../base/text.ts';
import type { OwnState } from '../protocol/reports.ts';
import { EVERYTHING } from '../ring/keys.ts';
import type { NodeParts } from '../seat/context.ts';
import { needsRelease } from '../seat/holdings.ts';
import type { Progress, Recovering } from './progress.ts';

export interface Standing {
  state: OwnState;
  progress: Progress | undefined;
  /** Undefined once the node holds all its seats and has caught up. */
  whyNotReady: string | undefined;
}

export function standingOf(
  { chain, holdings, keys }: NodeParts<'keys' | 'chain' | 'holdings'>,
  { takeOver, catchUp }: Recovering,
): Standing {
  if (chain.current.hasDeparted(keys.id)) {
    return { state: 'releasing', progress: undefined, whyNotReady: 'has left the ring, and is handing over' };
  }
  if (!holdings.isMember()) {
    const whyNotReady = chain.current.member(keys.id) ? 'waits for the ring to record its new store' : 'waits to join';
    return { state: 'joining', progress: undefined, whyNotReady };
  }
  if (takeOver)
    return { state: 'taking-over', progress: takeOver, whyNotReady: `taking over: ${percentDone(takeOver)}%` };
  const { length: bare } = holdings.bareIn(EVERYTHING);
  if (bare > 0)
    return { state: 'catching-up', progress: undefined, whyNotReady: `copying ${plural(bare, 'database')}` };
  if (catchUp) {
    const whyNotReady = `catching up: ${percentDone(catchUp)}%; it needs ${2 * chain.current.faults} fellow seats of each range`;
    return { state: 'catching-up', progress: catchUp, whyNotReady };
  }
  return {
    state: holdings.within().some(needsRelease) ? 'releasing' : 'ready',
    progress: undefined,
    whyNotReady: undefined,
  };
}

export function announceReadiness(
  scope: Scope,
  { host, chain, holdings }: NodeParts<'host' | 'chain' | 'holdings'>,
  whyNot: () => unknown,
): void {
  let wasReady = false;
  const check = (): void => {
    const isReady = whyNot() === undefined;
    const { epoch } = chain.current;
    if (isReady && !wasReady) host.log.info('node.ready', { epoch }, `Ready, in epoch ${epoch}`);
    wasReady = isReady;
  };
  host.meter.gauge('ready', () => Number(whyNot() === undefined));
  holdings.changed.on(scope, check);
  chain.adopted.on(scope, check);
  // A lone node has nothing to wait for.
  scope.soon(check);
}
