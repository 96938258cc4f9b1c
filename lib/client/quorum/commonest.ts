/** Of what several seats have said. The earliest wins a tie. */
export function commonest<T>(said: readonly T[]): T {
  const support = (one: T): number => said.filter((each) => each === one).length;
  return said.reduce((best, one) => (support(one) > support(best) ? one : best));
}
