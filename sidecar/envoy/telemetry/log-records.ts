// Sends an access log's entries to a collector, as OTLP log records.
import { Collector } from '../../filters/export/collector.js';
import { encodeLogRecord } from '../../filters/export/otlp.js';
import { queueFor, type Tally } from '../../filters/export/queue.js';
import type { AccessLog } from '../../model/generated/types.js';
import { within } from '../../model/resource.js';
import type { Exchange } from '../../stream/exchange.js';
import type { Attributes } from '../../telemetry/traces/recent.js';
import { compileAttributes, unicodeOf } from './formatted-attributes.js';
import type { Format } from './format.js';
import type { Logged } from './log-condition.js';

/** It stands among the engine's outputs, so that lost records count as lost lines. */
class RecordTally implements Tally {
  exported = 0;
  dropped = 0;

  write(): void {}

  async flush(): Promise<void> {}
}

function tallyOf({ listener }: Exchange): Tally {
  const { outputs } = listener.shared;
  if (!outputs.has('collectors')) outputs.set('collectors', new RecordTally());
  return outputs.get('collectors') as RecordTally;
}

export function compileRecords(log: AccessLog, format: Format | null): (stream: Logged) => void {
  const collector = within(['collector'], () => new Collector(log.collector ?? {}, 'logs'));
  const addAttributes = compileAttributes(log.attributes);
  return (stream) => {
    const attributes: Attributes = {};
    addAttributes(attributes, stream);
    const record = encodeLogRecord({
      time: stream.clock.epoch + stream.startedAt,
      body: format === null ? undefined : unicodeOf(format(stream)),
      attributes,
      trace: stream.trace ?? null,
    });
    queueFor(collector, stream, tallyOf).add(record, 1);
  };
}
