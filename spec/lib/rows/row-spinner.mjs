function spin({ rows }) {
  for (;;) {
    try {
      rows.range({ prefix: '' });
      rows.put('spun', 0.5);
    } catch {}
  }
}

export default {
  name: 'row-spinner',
  storage: 'rows',
  updates: { spin, put: ({ rows }, key, value) => rows.put(key, value) },
  queries: { ponder: spin, all: ({ rows }) => rows.range({ prefix: '' }) },
};
