// CLI commands about the process: its version, environment, variables and diagnostics.
import { LEVELS, PARTS } from '../../base/diagnostics.js';
import { readManifest } from '../../base/manifest.js';
import { describeKey } from '../../model/resource.js';
import { Ip } from '../../net/ip.js';
import { toText, type Sample } from '../../rules/sample.js';
import { joinWords } from '../../rules/syntax.js';
import { prepareNeeds } from '../../runtime/kinds/registry.js';
import { compileSettings, processContext } from '../../runtime/kinds/settings.js';
import { textOf } from '../config/lines.js';
import { oneOf } from '../config/values.js';
import { dumpCounters } from '../state/counters.js';
import { takeOr } from './checks.js';
import { endOf, message, plain, type Commands } from './command.js';

const MAX_VARIABLES = 4096;

function describeSample(sample: Sample): string {
  if (Buffer.isBuffer(sample)) return `type=bin value=<${toText(sample).replace(/[^ -~]/g, '.')}>`;
  const value = `value=<${textOf(toText(sample))}>`;
  if (sample instanceof Ip) return `type=${sample.bytes.length === 4 ? 'ipv4' : 'ipv6'} ${value}`;
  if (typeof sample === 'string') return `type=str ${value}`;
  return `type=${typeof sample === 'boolean' ? 'bool' : 'sint'} ${value}`;
}

export const processCommands: Commands = {
  'show version': plain('user', "Pillion's version", () => message(readManifest().version)),
  'show startup-logs': plain('user', 'the messages of the start', ({ host }) => host.startupLogs),
  'dump stats-file': plain(
    'user',
    'the totals of all that has a guid, for "stats-file"',
    ({ engine, host }) => [
      { raw: dumpCounters(engine, host.haproxy()?.global.guids ?? new Map()) },
    ],
  ),
  'show cli sockets': plain('user', 'the CLI sockets and their levels', ({ host }) => [
    '# socket lvl processes',
    ...[...host.sockets].map(({ address, level }) => {
      const family = address.startsWith('[') ? 'ipv6' : 'ipv4';
      const prefixed = /^(unix|fd):/.test(address)
        ? address.replace(':', '@').replace(/^unix@@/, 'abnsz@')
        : `${family}@${address}`;
      return `${prefixed} ${level} all`;
    }),
  ]),
  'show env': {
    usage: '[NAME]',
    summary: "the environment, with the configuration's changes to it",
    level: 'operator',
    run(words, { host }) {
      const wanted = words.rest().length === 0 ? null : textOf(words.take('the name'));
      const lines = Object.entries(host.haproxy()?.global.env ?? process.env)
        .filter(([name, value]) => value !== undefined && name === (wanted ?? name))
        .map(([name, value]) => `${name}=${value}`);
      if (wanted !== null && lines.length === 0) throw new Error('Variable not found');
      return lines;
    },
  },
  'get var': {
    usage: 'proc.NAME',
    summary: "a variable's type and value",
    level: 'operator',
    run(words, { engine }) {
      const name = takeOr(words, 'Missing process-wide variable identifier.');
      const sample = engine.shared.processVariables.get(name);
      if (sample === undefined) throw new Error('Variable not found.');
      return message(`${name}: ${describeSample(sample)}`);
    },
  },
  'set var': {
    usage: 'proc.NAME [expr|fmt] VALUE',
    summary: 'sets a variable to the result of an expression or a format',
    level: 'operator',
    run(words, { engine: { shared, clock } }) {
      const name = takeOr(words, 'Missing process-wide variable identifier.');
      if (!/^proc\.[\w.]+$/.test(name))
        throw new Error(
          `"${name}" is not a variable of the process, whose names start with "proc."`,
        );
      const action = words.accept('fmt') ? 'set-var-fmt' : 'set-var';
      if (action === 'set-var') words.accept('expr');
      const rule = joinWords([`${action}(${name})`, words.take('the value')]);
      endOf(words);
      if (!shared.processVariables.has(name) && shared.processVariables.size >= MAX_VARIABLES)
        throw new Error(`There can be at most ${MAX_VARIABLES} variables.`);
      const { setVariables, needs } = compileSettings({
        kind: 'settings',
        name: 'global',
        spec: { variables: [rule] },
        locate: () => 'CLI',
      });
      const [missing] = prepareNeeds(needs, { patternSet: { items: shared.patternSets } });
      if (missing !== undefined) throw new Error(`there is no ${describeKey(missing)}`);
      setVariables?.(processContext(shared, clock));
      return [];
    },
  },
  'show log-level': plain(
    'user',
    "the level of the sidecar's own messages, part by part",
    ({ engine }) => [
      '# part level',
      `* ${engine.diagnostics.level}`,
      ...PARTS.map((part) => `${part} ${engine.diagnostics.levelOf(part)}`),
    ],
  ),
  'set log-level': {
    usage: '[PART] LEVEL',
    summary: 'changes that level; "default" returns a part to the general one',
    level: 'operator',
    run(words, { engine: { diagnostics } }) {
      if (words.rest().length < 2) {
        diagnostics.level = oneOf(words, LEVELS);
        return [];
      }
      const [part, level] = [oneOf(words, PARTS), oneOf(words, [...LEVELS, 'default'])];
      endOf(words);
      if (level === 'default') diagnostics.partLevels.delete(part);
      else diagnostics.partLevels.set(part, level);
      return [];
    },
  },
};
