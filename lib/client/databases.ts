/** A client's databases: opening one, listing them, and the ways in and out that a backup uses. */
import { RingfortError } from '../base/errors.ts';
import { mapAhead } from '../base/map-ahead.ts';
import { QUERIES, UPDATES, proofCall } from '../protocol/database.ts';
import { isProven } from '../protocol/head.ts';
import { DATABASES } from '../services/table.ts';
import type { Client } from './api.ts';
import type { RowReceipt } from './database/api.ts';
import { openDatabase } from './database/database.ts';
import { CALL, checkFields } from './database/forms.ts';
import { dumpDatabase } from './database/dump.ts';
import { Line } from './database/line.ts';
import { restoreDatabase } from './database/restore.ts';
import { Watches } from './database/watches.ts';
import { READS_AT_ONCE, list } from './list.ts';
import type { Deadline } from './quorum/deadline.ts';
import type { Session } from './quorum/session.ts';
import { unproven } from './quorum/sources.ts';
import type { Survey } from './quorum/survey.ts';
import { rowReceiptOf } from './row-receipt.ts';

export function databasesOf(
  session: Session,
  survey: Survey,
): Pick<Client, 'database' | 'databases' | 'dumpDatabase' | 'restoreDatabase'> {
  const { deadlines, chain, peers, sources } = session;
  const watches = new Watches(session);

  /** A certificate shows that a state once was the latest, and the read that it is not an old one. */
  async function receipt(line: Line, key: Buffer, deadline: Deadline): Promise<RowReceipt> {
    const { revision, exists } = await line.query(QUERIES.info, null, deadline);
    // A database that has had no slot has no certificate either.
    if (!exists && revision === 1) {
      if (session.credential.readOnly)
        throw new RingfortError(
          'DENIED',
          "a receipt from before a database's first write takes a credential that may write",
        );
      await line.update(UPDATES.write, { type: 'txn', compare: [], success: [], failure: [] }, deadline);
    }
    return sources.fetch(line.key, deadline, async (seat) => {
      const proof = await peers.call(seat, proofCall, { name: line.uid.name, key });
      if (!proof) return undefined;
      await survey.follow(seat, proof.head.certificate.epoch);
      const made = isProven(chain, line.key, proof.head) ? rowReceiptOf(chain, proof, key) : undefined;
      if (!made) throw unproven(seat, 'a proof');
      return made.revision >= revision ? made : undefined;
    });
  }

  return {
    database: (name) => openDatabase({ session, watches, receipt }, name),
    async *databases(options = {}) {
      checkFields('databases', options, CALL);
      // One that was dropped keeps its head, and so its name.
      const ifThere = async (name: string): Promise<string[]> => {
        const line = new Line(session, name);
        return (await deadlines.within(options, (deadline) => line.query(QUERIES.info, null, deadline))).exists
          ? [name]
          : [];
      };
      for await (const found of mapAhead(list(session, DATABASES, '', options), READS_AT_ONCE, ifThere)) yield* found;
    },
    dumpDatabase: (name, options = {}) =>
      dumpDatabase(openDatabase({ session, watches, receipt }, name), new Line(session, name), options),
    restoreDatabase: (name, content, options = {}) => restoreDatabase(new Line(session, name), content, options),
  };
}
