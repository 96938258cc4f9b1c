/** Maps up to `width` items at a time, and yields the results in order. It reads `items` no faster than it is read. */
export async function* mapAhead<T, R>(
  items: AsyncIterable<T> | Iterable<T>,
  width: number,
  map: (item: T) => Promise<R>,
): AsyncGenerator<R> {
  const started: Promise<R>[] = [];
  for await (const item of items) {
    const result = map(item);
    // A failure is thrown when its turn comes, and must not count as unhandled until then.
    result.catch(() => {});
    if (started.push(result) === width) yield await (started.shift() as Promise<R>);
  }
  for (const result of started) yield await result;
}
