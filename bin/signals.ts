/** Aborts on the first SIGINT or SIGTERM, so that a command can stop in good order. */
export function stopSignal(): AbortSignal {
  const controller = new AbortController();
  // The handlers stay: a terminal and a parent such as npm both pass on one Ctrl-C.
  for (const name of ['SIGINT', 'SIGTERM']) process.on(name, () => controller.abort());
  return controller.signal;
}

export function whenAborted(signal: AbortSignal): Promise<void> {
  if (signal.aborted) return Promise.resolve();
  return new Promise((resolve) => signal.addEventListener('abort', () => resolve(), { once: true }));
}
