/** Aborts on the first SIGINT or SIGTERM, so that a command can stop in good order. */
export function stopSignal(): AbortSignal {
  const controller = new AbortController();
  // The handlers stay: a terminal and a parent such as npm both pass on one Ctrl-C.
  for (const name of ['SIGINT', 'SIGTERM']) process.on(name, () => controller.abort());
  return controller.signal;
}

/** From now on SIGHUP does not end the process. Give the result what to do instead, also for one that came before. */
export function catchHangUps(): (handle: () => void) => void {
  let missed = false;
  let handler = (): void => void (missed = true);
  process.on('SIGHUP', () => handler());
  return (handle) => {
    handler = handle;
    if (missed) handle();
  };
}

export function whenAborted(signal: AbortSignal): Promise<void> {
  if (signal.aborted) return Promise.resolve();
  return new Promise((resolve) => signal.addEventListener('abort', () => resolve(), { once: true }));
}

/** Aborts on SIGINT, SIGTERM or SIGHUP, which then ends the process as usual: only what is done at once gets done. */
export function lastMomentSignal(): AbortSignal {
  const controller = new AbortController();
  for (const name of ['SIGINT', 'SIGTERM', 'SIGHUP']) {
    process.once(name, () => {
      controller.abort();
      process.kill(process.pid, name);
    });
  }
  return controller.signal;
}
