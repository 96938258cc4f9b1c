export default {
  name: 'spinner',
  initial: () => 0,
  updates: {
    add: (count, by) => ({ state: count + by, result: count + by }),
    spin() {
      for (;;);
    },
  },
  queries: { echo: (_, ...args) => args },
};
