// What the tracing filter is told by the settings, a listener and a route.

export type TracingPlan = object;
export type TracingPolicy = object;
