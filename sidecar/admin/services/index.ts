// The services that `use-service` can name. Each is loaded by its first request.
import { loadPart } from '../../base/load.js';
import type { Service } from '../../rules/views.js';
import type { Engine } from '../../runtime/engine.js';
import type { CliHost } from '../../admin/cli/command.js';
import type { Answerer } from './answers.js';

export interface ServiceModule {
  create(engine: Engine, host: CliHost): Service;
  answerer(engine: Engine, host: CliHost): Answerer;
}

export const MODULES = {
  stats: 'admin/services/stats.js',
  'prometheus-exporter': 'admin/services/exporter.js',
};

export function registerServices(engine: Engine, host: () => CliHost): void {
  for (const [name, path] of Object.entries(MODULES)) {
    let service: Service | undefined;
    engine.shared.services.set(name, (context, args, local) => {
      service ??= loadPart<ServiceModule>(path).create(engine, host());
      return service(context, args, local);
    });
  }
}
