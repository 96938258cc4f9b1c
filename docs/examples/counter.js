// Host it with: ringfort node FOLDER --service docs/examples/counter.js
import { defineService } from 'ringfort';

export default defineService({
  name: 'counter',
  // Otherwise any client that may write everything could set the count, as an import does.
  restore: 'admin',
  initial: () => 0,
  updates: {
    /** Returns the new count. */
    add(count, by) {
      // Arguments come from any client that may write, so a service checks them.
      if (!Number.isSafeInteger(by) || !Number.isSafeInteger(count + by)) throw new Error('add takes a whole number');
      return { state: count + by, result: count + by };
    },
  },
  queries: {
    value: (count) => count,
  },
});
