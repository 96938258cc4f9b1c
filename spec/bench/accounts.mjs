const keyOf = (account) => `account/${String(account).padStart(7, '0')}`;

export default {
  name: 'accounts',
  storage: 'rows',
  updates: {
    open({ rows }, first, count) {
      for (let account = first; account < first + count; account++) rows.put(keyOf(account), 1_000_000);
    },
    pay({ rows }, from, to) {
      rows.put(keyOf(from), rows.get(keyOf(from)) - 1);
      rows.put(keyOf(to), rows.get(keyOf(to)) + 1);
    },
  },
  queries: { balance: ({ rows }, account) => rows.get(keyOf(account)) },
};
