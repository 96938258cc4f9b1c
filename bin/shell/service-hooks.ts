/** Node's module hooks, which `service-loader.ts` registers. They run on a thread of their own. */
import type { InitializeHook, ResolveHook } from 'node:module';

let library: string;

export const initialize: InitializeHook<string> = (url) => {
  library = url;
};

export const resolve: ResolveHook = (specifier, context, next) =>
  next(specifier === 'ringfort' ? library : specifier, context);
