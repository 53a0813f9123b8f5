// The page at /metrics.
import type { SidecarView } from '../sidecar-view.js';
import { expose, negotiate } from './exposition.js';
import { MetricsReader } from './reader.js';

/** Scrapes that overlap share one body, so that many scrapers cost no more memory than one. */
export async function renderMetrics(
  sidecar: SidecarView,
  accept?: string,
): Promise<{ type: string; body: string }> {
  const type = negotiate(accept);
  const underWay = sidecar.engine.shared.part('scrapes', () => new Map<string, Promise<string>>());
  let body = underWay.get(type);
  if (body === undefined) {
    body = MetricsReader.of(sidecar)
      .read()
      .then((families) => expose(families, type))
      .finally(() => underWay.delete(type));
    underWay.set(type, body);
  }
  return { type, body: await body };
}
