import type { Scope } from '../base/ports.ts';
import { Domain } from '../crypto/hash.ts';
import { Sheet, intoSheets } from '../crypto/sheet.ts';
import { statementsNotice } from '../protocol/agreement.ts';
import type { Member } from '../ring/seats.ts';
import { MAX_STATEMENT_BYTES, encodeStatement, type Statement } from '../ring/statement.ts';
import type { NodeParts } from '../seat/context.ts';
import type { OpenSlot } from '../seat/store.ts';
import { Heard } from './heard.ts';

type Parts = NodeParts<'keys' | 'chain' | 'store' | 'peers'>;

interface Said {
  statement: Statement;
  to: readonly Member[];
}

/**
 * The only place where a statement is signed. It cannot be said without the pledge that it follows from, and nobody
 * hears it before that pledge is synced: not even this seat, whose own word counts in proofs like any other.
 */
export class Outbox {
  private readonly scope: Scope;
  private readonly node: Parts;
  private readonly hearOwn: (heard: Heard) => void;
  private waiting: Said[] = [];
  private busy = false;

  constructor(scope: Scope, node: Parts, hearOwn: (heard: Heard) => void) {
    this.scope = scope;
    this.node = node;
    this.hearOwn = hearOwn;
  }

  say(statement: Statement, pledge: OpenSlot, to: readonly Member[]): void {
    const { store } = this.node;
    if (store.openSlot(statement.key) !== pledge) store.putOpenSlot(statement.key, pledge);
    this.waiting.push({ statement, to });
    if (!this.busy) this.flushSoon();
  }

  private flushSoon(): void {
    this.busy = true;
    this.scope.soon(() => this.scope.run(() => this.flush()));
  }

  private async flush(): Promise<void> {
    const group = this.waiting;
    this.waiting = [];
    await this.node.store.synced();
    if (!this.scope.alive) return;
    for (const said of intoSheets(group, () => MAX_STATEMENT_BYTES)) this.send(said);
    this.busy = false;
    if (this.waiting.length > 0) this.flushSoon();
  }

  private send(said: Said[]): void {
    const { chain, keys, peers } = this.node;
    const leaves = said.map(({ statement }) => encodeStatement(statement));
    const sheet = Sheet.sign(chain.notary, Domain.statement, keys, leaves);
    const audiences = said.map(({ to }) => to);
    for (const { to, copy } of sheet.copiesFor(audiences, keys.id)) peers.send(to, statementsNotice, copy);
    for (const [index, { statement }] of said.entries()) this.hearOwn(new Heard(statement, sheet, index));
  }
}
