/** What the author of a service with rows sees. */

/** One key, the keys with a prefix, or those from `start` to just before `end`. Keys are in the order of their UTF-8. */
export type RowSpan = string | { prefix: string } | { start: string; end?: string };

/** Rows of an undeclared type can be used as JavaScript would use them. */
export type Undeclared = ReturnType<typeof JSON.parse>;

/** Every row that is given out is a fresh copy. A type argument narrows a union, and is not checked. */
export interface ReadonlyRows<Row = Undeclared> {
  get<Found extends Row = Row>(key: string): NoInfer<Found> | undefined;
  range<Found extends Row = Row>(
    span: RowSpan,
    options?: { limit?: number; reverse?: boolean },
  ): [key: string, value: NoInfer<Found>][];
  /** It costs the same for any number of rows. */
  count(span: RowSpan): number;
}

export interface Rows<Row = Undeclared> extends ReadonlyRows<Row> {
  put(key: string, value: Row): void;
  /** Returns whether there was such a row. */
  delete(key: string): boolean;
}

export interface QueryContext<Row = Undeclared> {
  readonly rows: ReadonlyRows<Row>;
  /** The id of the calling credential, which its client has as `ring.caller`. */
  readonly caller: string;
  readonly isAdmin: boolean;
}

/** Nobody calls an alarm. */
export interface AlarmContext<Row = Undeclared> {
  readonly rows: Rows<Row>;
  /** Milliseconds since 1970, the same at every seat. It never goes back. */
  readonly now: number;
  /** The service's `alarm` runs once, no sooner than in `ms`. It replaces an alarm of the same name. */
  readonly setAlarm: (name: string, ms: number) => void;
  /** Returns whether there was such an alarm. */
  readonly clearAlarm: (name: string) => boolean;
}

export interface UpdateContext<Row = Undeclared> extends AlarmContext<Row>, Omit<QueryContext<Row>, 'rows'> {}

/** Declares the type of a service's rows: `storage: 'rows' as RowsOf<number>`. */
export type RowsOf<Row> = 'rows' & { readonly row?: Row };

export type RowUpdates<Row> = Record<string, (context: UpdateContext<Row>, ...args: never[]) => unknown>;
export type RowQueries<Row> = Record<string, (context: QueryContext<Row>, ...args: never[]) => unknown>;

/** A deterministic service whose entities hold any number of rows. Only its methods, and the admin, get at them. */
export interface RowService<Row = Undeclared, U = unknown, Q = unknown, Exact extends boolean = boolean> {
  readonly name: string;
  readonly storage: RowsOf<Row>;
  readonly updates: U;
  readonly queries: Q;
  alarm?(this: void, context: AlarmContext<Row>, name: string): void;
  readonly exactTypes?: Exact;
}
