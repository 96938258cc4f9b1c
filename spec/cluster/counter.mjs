export default {
  name: 'counter',
  initial: () => 0,
  updates: { add: (state, by) => ({ state: state + by, result: state + by }) },
  queries: { value: (state) => state },
};
