// haproxy.cfg's `filter spoe`, `mode spop` and `option spop-check`.
import { messageOf } from '../../base/diagnostics.js';
import { readTextSync } from '../../base/text.js';
import type { Feature } from '../../haproxy/config/features/feature.js';
import { resolvePath } from '../../haproxy/config/global/paths.js';
import { textOf } from '../../haproxy/config/lines.js';
import { targetsOf } from '../../haproxy/config/logs/targets.js';
import type { ProxySite } from '../../haproxy/config/proxy.js';
import { takeOptions } from '../../haproxy/config/values.js';
import type { Filter, SpoeEvent } from '../../model/generated/types.js';
import type { Words } from '../../rules/keyword.js';
import { splitWords } from '../../rules/syntax.js';
import { SpoeScope } from './haproxy-file.js';

function readText(file: string): string {
  try {
    return readTextSync(file);
  } catch (error) {
    throw new Error(`${file} cannot be read: ${messageOf(error)}`, { cause: error });
  }
}

function readFilter(words: Words, { whole, place, proxy }: ProxySite): Filter {
  const given: { engine?: string; config?: string } = {};
  takeOptions(words, {
    engine: () => (given.engine = textOf(words.take("the engine's name"))),
    config: () => (given.config = textOf(words.take('the file'))),
  });
  const { engine, config } = given;
  if (config === undefined) throw new Error('"filter spoe" needs "config FILE"');
  const file = resolvePath(whole.global, config, place);
  const scope = new SpoeScope(whole);
  scope.read(file, readText(file), engine);
  const spoe = scope.finish();
  const where = engine === undefined ? 'outside any scope' : `in the scope [${engine}]`;
  if (spoe.agent === undefined) throw new Error(`${file} has no spoe-agent ${where}`);
  if (spoe.cluster === undefined) throw new Error(`spoe-agent "${spoe.agent}" needs use-backend`);
  // A `listen` has one round of request rules, and HAProxy sends the messages of both sides before it.
  for (const message of proxy.kind === 'listen' ? (spoe.messages ?? []) : [])
    message.event &&= message.event.replace('backend', 'frontend') as SpoeEvent;
  // The backends that a log may name have not all been read yet.
  whole.finishers.push(() => {
    spoe.log = targetsOf(scope.log, 'local', whole).map(({ value }) => value);
    spoe.logTag = whole.global.log.tag ?? 'haproxy';
    return [];
  });
  return { name: engine ?? spoe.agent, spoe };
}

export const spoe: Feature = {
  filters: { spoe: readFilter },
  checks: { 'spop-check': () => ({ spop: {} }) },
  backendModes: ['spop'],
  finish({ filters, rules }, { proxies, problems }) {
    for (const { value, place } of filters) {
      const name = value.spoe?.cluster;
      if (name === undefined) continue;
      const backend = proxies.find((one) => one.kind !== 'frontend' && one.name === name);
      if (backend === undefined) problems.push(`${place}  there is no backend "${name}"`);
      else if (backend.settings.mode === 'http' || backend.settings.log.isBackend)
        problems.push(`${place}  the backend "${name}" needs mode spop`);
    }
    // The rule's own check cannot see the filters of a `listen` from here.
    for (const { value, place } of rules.tcpResponseContent ?? []) {
      const [action, engine, group] = splitWords(value);
      const groups = filters.find((one) => one.value.name === engine)?.value.spoe?.groups;
      if (action === 'send-spoe-group' && !groups?.some(({ name }) => name === group))
        problems.push(`${place}  this section has no SPOE engine "${engine}" with that group`);
    }
  },
};
