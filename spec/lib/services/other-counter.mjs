export default {
  name: 'counter',
  initial: () => 1000,
  updates: { add: (count, by) => ({ state: count - by, result: count - by }) },
  queries: { value: (count) => count },
};
