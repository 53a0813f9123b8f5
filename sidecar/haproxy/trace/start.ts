// Runs the `trace` lines of a configuration, or of -dt. With none, no code for traces is loaded.
import { messageOf } from '../../base/diagnostics.js';
import { loadPart } from '../../base/load.js';
import type { Engine } from '../../runtime/engine.js';

export function startTraces(engine: Engine, commands: readonly string[][]): void {
  for (const command of commands) {
    try {
      const { Tracer } = loadPart(() => import('./tracer.js'));
      for (const line of Tracer.of(engine).change(command)) engine.diagnostics.info('config', line);
    } catch (error) {
      engine.diagnostics.warn('config', `trace ${command.join(' ')}: ${messageOf(error)}`);
    }
  }
}
