import type { Cancel, Scope } from './ports.ts';

/** Something that happens now and then. A listener lasts as long as its actor's life. */
export class Signal<Args extends unknown[] = []> {
  private readonly listeners = new Set<(...args: Args) => void>();

  /** `listener` runs inside `emit`. If it throws, its own actor crashes and the emitter goes on. */
  on(scope: Scope, listener: (...args: Args) => void): Cancel {
    const guarded = (...args: Args): void => {
      try {
        listener(...args);
      } catch (error) {
        scope.run(() => Promise.reject(error));
      }
    };
    this.listeners.add(guarded);
    const forget = scope.onStop(() => this.listeners.delete(guarded));
    return () => {
      forget();
      this.listeners.delete(guarded);
    };
  }

  /** Settles with true at the next `emit`, or with false after `timeoutMs`. */
  next(scope: Scope, timeoutMs: number): Promise<boolean> {
    return new Promise((resolve) => {
      const done = (hasFired: boolean): void => {
        stopListening();
        cancelTimer();
        resolve(hasFired);
      };
      const stopListening = this.on(scope, () => done(true));
      const cancelTimer = scope.after(timeoutMs, () => done(false));
    });
  }

  emit(...args: Args): void {
    for (const listener of this.listeners) listener(...args);
  }
}
