// Remembers the latest updates of the configuration, for the status page.
import { describeRejection } from '../../model/resource.js';
import type { Engine } from '../../runtime/engine.js';
import type { UpdateStatus } from './shapes.js';

const KEPT = 10;
const REJECTIONS_KEPT = 5;

export class UpdateHistory {
  /** The newest first. */
  readonly updates: UpdateStatus[] = [];

  constructor(engine: Engine) {
    engine.store.onApplied.push(({ source, changed, rejections, startedAt, endedAt }) => {
      if (changed === 0 && rejections.length === 0) return;
      this.updates.unshift({
        version: engine.listeners.shared.configVersion,
        time: Date.now(),
        took: endedAt - startedAt,
        source,
        changed,
        rejections: {
          items: rejections.slice(0, REJECTIONS_KEPT).map(describeRejection),
          total: rejections.length,
        },
      });
      this.updates.splice(KEPT);
    });
  }
}
