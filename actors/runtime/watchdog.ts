import { Script, createContext, type Context } from 'node:vm';
import type { Watchdog } from '../../lib/base/ports.ts';

const script = new Script('work()');
let context: Context | undefined;

/** Only a script that is run with a timeout can be stopped from outside, and that stops whatever it calls. */
export const watchdog: Watchdog = <T>(ms: number, work: () => T) => {
  let done: { result: T } | undefined;
  (context ??= createContext({})).work = () => void (done = { result: work() });
  try {
    script.runInContext(context, { timeout: ms, displayErrors: false });
  } catch (error) {
    if ((error as { code?: unknown } | null)?.code !== 'ERR_SCRIPT_EXECUTION_TIMEOUT') throw error;
  } finally {
    context.work = undefined;
  }
  return done;
};
