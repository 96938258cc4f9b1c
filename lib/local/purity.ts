/** Finds out whether code uses what would differ from seat to seat. */
import { promiseHooks } from 'node:v8';

const SOURCES: [label: string, owner: () => object | undefined, names: string[]][] = [
  ['Date.', () => Date, ['now']],
  ['Math.', () => Math, ['random']],
  ['performance.', () => globalThis.performance, ['now']],
  ['crypto.', () => globalThis.crypto, ['randomUUID', 'getRandomValues']],
  ['process.', () => process, ['hrtime', 'uptime']],
  ['', () => globalThis, ['setTimeout', 'setInterval', 'setImmediate', 'queueMicrotask']],
];

/** Returns what undoes it. */
function replace(owner: object, name: string, handler: ProxyHandler<object>): () => void {
  const before = Object.getOwnPropertyDescriptor(owner, name);
  const value = new Proxy(Reflect.get(owner, name) as object, handler);
  Object.defineProperty(owner, name, { value, configurable: true, writable: true });
  return () => (before ? Reflect.defineProperty(owner, name, before) : Reflect.deleteProperty(owner, name));
}

/** Also gives the first such thing that `work` used. */
export function observed<T>(work: () => T): { result: T; used: string | undefined } {
  let used: string | undefined;
  const noting = (label: string): ProxyHandler<object> => ({
    apply(target, self, args) {
      used ??= label;
      return Reflect.apply(target as () => unknown, self, args) as unknown;
    },
  });
  // Node loads some of these on first use, which is not the work's doing.
  const owners = SOURCES.map(([, owner]) => owner());
  const undo = SOURCES.flatMap(([label, , names], at) => {
    const owner = owners[at];
    return owner ? names.map((name) => replace(owner, name, noting(label + name))) : [];
  });
  undo.push(
    replace(globalThis, 'Date', {
      ...noting('Date()'),
      construct(target, args, newTarget) {
        if (args.length === 0) used ??= 'new Date()';
        return Reflect.construct(target as DateConstructor, args, newTarget) as object;
      },
    }),
    promiseHooks.onInit(() => void (used ??= 'a promise')) as () => void,
  );
  try {
    return { result: work(), used };
  } finally {
    for (const each of undo) each();
  }
}
