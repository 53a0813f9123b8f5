// haproxy.cfg's keywords for traces, and for counters that outlive the process.
import { loadPart } from '../../../base/load.js';
import { Words } from '../../../rules/keyword.js';
import { onGlobal } from '../global/keyword.js';
import { resolvePath } from '../global/paths.js';
import { takeGuid } from '../guids.js';
import { textOf } from '../lines.js';
import { only, type LineSite } from '../proxy.js';
import type { Feature } from './feature.js';

/** It is tried now, so that a fault is reported with its line. A ring may stand further down. */
function addTrace(words: Words, { whole }: LineSite): void {
  const { TraceSettings } = loadPart(() => import('../../trace/settings.js'));
  const command = words.takeRest();
  new TraceSettings(() => command).change(new Words(command));
  whole.global.traces.push(command);
}

export const processFeature: Feature = {
  sections: { traces: () => ({ trace: addTrace }) },
  globalKeywords: {
    'stats-file': (words, { whole: { global }, place }) =>
      (global.process.statsFile = resolvePath(global, textOf(words.take('the file')), place)),
    'shm-stats-file': onGlobal(
      (words, global) => (global.process.sharedStatsFile = textOf(words.take('the file'))),
    ),
    'shm-stats-file-max-objects': null,
  },
  proxyKeywords: {
    guid: only(['frontend', 'backend', 'listen'], (words, site) => {
      const { kind, name } = site.proxy;
      takeGuid(words, { kind, name }, site);
    }),
  },
};
