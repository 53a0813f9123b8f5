// The services that `use-service` can name. Each is loaded by its first request.
import type { Engine } from '../../runtime/engine.js';
import type { CliHost } from '../cli/command.js';

export function registerServices(_engine: Engine, _host: () => CliHost): void {}
