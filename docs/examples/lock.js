// Host it with: ringfort node FOLDER --service docs/examples/lock.js
//
// Each grant of the lock has a token above all before it. Whatever the lock guards should refuse a token below the
// highest that it has seen: then a holder that stalled and lost the lock can do no harm when it wakes.
import { defineService } from 'ringfort';

function grant({ token }, owner) {
  if (typeof owner !== 'string' || owner === '') throw new Error('an owner is a name');
  return { state: { owner, token: token + 1 }, result: token + 1 };
}

export default defineService({
  name: 'lock',
  // Otherwise any client that may write everything could set the token back, as an import does.
  restore: 'admin',
  initial: () => ({ owner: null, token: 0 }),
  updates: {
    /** Returns the token, or null if another holds the lock. The holder may ask again, as after OUTCOME_UNKNOWN. */
    acquire(lock, owner) {
      if (lock.owner === null) return grant(lock, owner);
      return { result: lock.owner === owner ? lock.token : null };
    },

    /** Returns whether that token held the lock. */
    release(lock, token) {
      if (lock.owner === null || lock.token !== token) return { result: false };
      return { state: { owner: null, token }, result: true };
    },

    /**
     * Takes the lock from a holder that seems dead, unless it has been granted anew since `token`. A service has no
     * clock, so it is the caller that judges how long is too long.
     */
    seize: (lock, owner, token) => (lock.token === token ? grant(lock, owner) : { result: null }),
  },
  queries: {
    holder: (lock) => (lock.owner === null ? null : lock),
  },
});
