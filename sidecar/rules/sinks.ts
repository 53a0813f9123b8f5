// Where the `debug` converter finds the rings and standard outputs, which are of a layer above it.
import type { EngineView } from './views.js';

interface EventSinks {
  /** Null in an engine that offers none. */
  write: ((sink: string, line: string) => void) | null;
}

export function eventSinks(engine: EngineView): EventSinks {
  return engine.part<EventSinks>('event sinks', () => ({ write: null }));
}
