// Host it with: ringfort node FOLDER --service docs/examples/registry.js
//
// A name belongs to the credential that registered it, until its owner gives it away or lets it expire. No other
// client, and no faulty node, can change it.
import { defineService } from 'ringfort';

const YEAR_MS = 365 * 24 * 60 * 60 * 1000;

function checkTarget(target) {
  if (typeof target !== 'string' || target.length > 1024) throw new Error('a target is text of up to 1,024 characters');
}

function ownEntry({ rows, caller }, name) {
  const entry = rows.get(name);
  if (entry?.owner !== caller) throw new Error(`you do not own ${name}`);
  return entry;
}

/** The alarm is what ends a name. `expiresAt` only tells people about when. */
function hold({ rows, now, setAlarm }, name, entry, ms) {
  if (!Number.isInteger(ms) || ms < 1000 || ms > YEAR_MS) throw new Error('a term is from 1,000 ms to a year');
  rows.put(name, { ...entry, expiresAt: now + ms });
  setAlarm(name, ms);
  return now + ms;
}

export default defineService({
  name: 'registry',
  storage: 'rows',
  updates: {
    /** Returns when the name expires. */
    register(context, name, target, ms = YEAR_MS) {
      if (typeof name !== 'string' || !/^[a-z0-9.-]{1,253}$/.test(name)) throw new Error('that is not a name');
      if (context.rows.get(name)) throw new Error('that name is taken');
      checkTarget(target);
      return hold(context, name, { owner: context.caller, target }, ms);
    },

    /** The new term starts now, in place of the old one. */
    renew: (context, name, ms = YEAR_MS) => hold(context, name, ownEntry(context, name), ms),

    change(context, name, target) {
      checkTarget(target);
      context.rows.put(name, { ...ownEntry(context, name), target });
    },

    /** `owner` is the new owner's `ring.caller`. */
    transfer(context, name, owner) {
      if (typeof owner !== 'string' || !/^[0-9a-f]{64}$/.test(owner)) throw new Error('an owner is 64 hex digits');
      context.rows.put(name, { ...ownEntry(context, name), owner });
    },

    release(context, name) {
      ownEntry(context, name);
      context.rows.delete(name);
      context.clearAlarm(name);
    },
  },
  queries: {
    lookup: ({ rows }, name) => rows.get(name) ?? null,

    /** A page of names. The next starts after the last of this one. */
    names: ({ rows }, after = '') => rows.range({ start: `${after}\0` }, { limit: 100 }).map(([name]) => name),
  },
  alarm({ rows }, name) {
    rows.delete(name);
  },
});
