// What the tracing filter is told by the settings, a listener and a route.
import type { Read } from '../rules/keyword.js';

export const OTLP_PROTOCOLS = ['http/protobuf', 'http/json', 'grpc'] as const;
export const PROPAGATORS = ['tracecontext', 'baggage', 'b3', 'b3multi', 'jaeger', 'none'] as const;

export type OtlpProtocol = (typeof OTLP_PROTOCOLS)[number];
export type PropagatorName = (typeof PROPAGATORS)[number];

/** What is undefined is inherited. */
export interface TracingPolicy {
  readonly ratio: number | undefined;
  readonly followsParent: boolean | undefined;
  readonly keepsFailed: boolean | undefined;
  readonly slowAfter: number | undefined;
  readonly filterSpans: boolean | undefined;
  readonly attributes: readonly { readonly name: string; readonly read: Read }[];
}

export interface TracingPlan {
  readonly endpoint?: string;
  readonly protocol?: OtlpProtocol;
  readonly serviceName?: string;
  readonly propagators?: readonly PropagatorName[];
  readonly baggageKeys?: readonly string[];
  readonly defaults?: TracingPolicy;
}

/** Throws if the word is not one of the choices. */
export function oneOf<T extends string>(choices: readonly T[], word: string): T {
  const choice = choices.find((known) => known === word);
  if (choice === undefined) throw new Error(`"${word}" is not one of ${choices.join(', ')}`);
  return choice;
}
