/** The end of a turn of the event loop, when what the turn has to say is signed and framed together. */

/** Signing asks for framing, which should not wait for another turn. An endless chain must not starve the sockets. */
const PASSES = 3;

export class TurnEnd {
  private actions: (() => void)[] = [];
  private immediate: NodeJS.Immediate | undefined;
  private overtaken = false;

  /** `action` must not throw. */
  add(action: () => void): void {
    this.actions.push(action);
    if (!this.immediate) this.schedule();
  }

  /** An actor was sent a message, which will be handled after anything scheduled so far. */
  dispatched(): void {
    this.overtaken = true;
  }

  cancel(): void {
    clearImmediate(this.immediate);
    this.actions = [];
  }

  private schedule(): void {
    this.overtaken = false;
    this.immediate = setImmediate(this.yieldOnce);
  }

  private readonly yieldOnce = (): void => {
    if (this.overtaken) this.immediate = setImmediate(this.run);
    else this.run();
  };

  private readonly run = (): void => {
    for (let pass = 0; pass < PASSES && this.actions.length > 0; pass++) {
      const { actions } = this;
      this.actions = [];
      for (const action of actions) action();
    }
    this.immediate = undefined;
    if (this.actions.length > 0) this.schedule();
  };
}
