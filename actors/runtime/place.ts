/** Where a server listens. It stands alone so that the package's types can name it without importing zod. */
export interface Place {
  host: string;
  port: number;
}
