// Host it with: ringfort node FOLDER --service docs/examples/queue.js
//
// Workers claim jobs, oldest first. A job that is not finished in time goes back to its place in the queue, so each is
// worked on at least once, and finished exactly once.
import { defineService } from 'ringfort';

const DAY_MS = 24 * 60 * 60 * 1000;

/** Keys are in the order of their bytes, so a number needs its leading zeros. */
const keyOf = (state, id) => `${state}/${String(id).padStart(16, '0')}`;

function checkTime(ms) {
  if (!Number.isInteger(ms) || ms < 100 || ms > DAY_MS) throw new Error('a claim lasts from 100 ms to a day');
}

/** The attempt tells a claim from an earlier one by the same worker. */
function holds({ rows, caller }, id, attempt) {
  const claim = Number.isSafeInteger(id) ? rows.get(keyOf('claimed', id)) : undefined;
  return claim?.worker === caller && claim.job.attempt === attempt;
}

export default defineService({
  name: 'queue',
  storage: 'rows',
  updates: {
    /** Returns the job's id. */
    add({ rows }, task) {
      const id = (rows.get('last') ?? 0) + 1;
      rows.put('last', id);
      rows.put(keyOf('waiting', id), { id, task, attempt: 0 });
      return id;
    },

    /** Returns `{ id, task, attempt }`, or null if no job waits. */
    claim({ rows, caller, setAlarm }, ms = 30_000) {
      checkTime(ms);
      const [first] = rows.range({ prefix: 'waiting/' }, { limit: 1 });
      if (!first) return null;
      const [key, waiting] = first;
      const job = { ...waiting, attempt: waiting.attempt + 1 };
      rows.delete(key);
      rows.put(keyOf('claimed', job.id), { job, worker: caller });
      setAlarm(keyOf('claimed', job.id), ms);
      return job;
    },

    /** Asks for more time. Returns whether the claim still holds. */
    extend(context, id, attempt, ms = 30_000) {
      checkTime(ms);
      if (!holds(context, id, attempt)) return false;
      context.setAlarm(keyOf('claimed', id), ms);
      return true;
    },

    /** Returns false if the claim has run out, and the job is another's to do. */
    finish(context, id, attempt) {
      if (!holds(context, id, attempt)) return false;
      context.rows.delete(keyOf('claimed', id));
      context.clearAlarm(keyOf('claimed', id));
      return true;
    },
  },
  queries: {
    size: ({ rows }) => ({ waiting: rows.count({ prefix: 'waiting/' }), claimed: rows.count({ prefix: 'claimed/' }) }),
  },
  alarm({ rows }, key) {
    const { job } = rows.get(key);
    rows.delete(key);
    rows.put(keyOf('waiting', job.id), job);
  },
});
