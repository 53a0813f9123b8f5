// The services that `use-service` can name. Each is loaded by its first request.
import { loadPart } from '../../base/load.js';
import { eventSinks } from '../../rules/sinks.js';
import type { Service } from '../../rules/views.js';
import type { Engine } from '../../runtime/engine.js';
import type { CliHost } from '../cli/command.js';
import type { Answerer } from './answers.js';

export interface ServiceModule {
  create(engine: Engine, host: CliHost): Service;
  answerer(engine: Engine, host: CliHost): Answerer;
}

export const MODULES: Record<string, () => ServiceModule> = {
  stats: () => loadPart(() => import('./stats.js')),
  'prometheus-exporter': () => loadPart(() => import('./exporter.js')),
};

export function registerServices(engine: Engine, host: () => CliHost): void {
  eventSinks(engine.shared).write = (sink, line) => {
    const { Tracer } = loadPart(() => import('../trace/tracer.js'));
    Tracer.of(engine).outputOf({ sink })?.write(`${line}\n`);
  };
  for (const [name, load] of Object.entries(MODULES)) {
    let service: Service | undefined;
    engine.shared.services.set(name, (context, args, local) => {
      service ??= load().create(engine, host());
      return service(context, args, local);
    });
  }
}
