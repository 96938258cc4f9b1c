/**
 * The `client` actor: it signs and resends requests, and counts replies. A node has one too, for its own requests.
 *
 * Messages: `send` when there is a new request or room for one, `resend` when one in flight is due; seats' replies.
 * Children: none.
 * Survives its crash: every request, which the `Submitter` holds.
 */
import type { Scope } from '../../lib/base/ports.ts';
import type { Party } from '../../lib/client/quorum/party.ts';
import { Submitter, type Due } from '../../lib/client/quorum/submitter.ts';
import { replyNotice } from '../../lib/protocol/request.ts';

const TICK_MS = 50;

export function startRequests(parent: Scope, party: Party): Submitter {
  const { peers, chain } = party;
  const submitter = new Submitter(parent, party, (due) => mailbox.send(due));
  const mailbox = parent.spawn<Due>('client', (scope) => {
    let isTicking = false;
    const tick = (): void => {
      isTicking = !submitter.isIdle;
      if (!isTicking) return;
      scope.after(TICK_MS, () => {
        submitter.sendDue();
        tick();
      });
    };
    peers.listen(scope, replyNotice, (reply, link) => submitter.count(reply, link.peer.id));
    peers.opened.on(scope, ({ peer }) => {
      if (peer.address) submitter.hurry((key) => chain.current.seatOf(key, peer.id) >= 0);
    });
    chain.adopted.on(scope, () => submitter.hurry(() => true));
    tick();
    return (messages) => {
      if (messages.includes('resend')) submitter.sendDue();
      else submitter.send();
      if (!isTicking) tick();
    };
  });
  return submitter;
}
