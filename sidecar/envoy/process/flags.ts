// Reads Envoy's command line.
import { parseArgs } from 'node:util';
import { messageOf } from '../../base/diagnostics.js';

const VALUE = { type: 'string' } as const;
const SWITCH = { type: 'boolean' } as const;

const IN_EFFECT = {
  'config-path': { ...VALUE, short: 'c' },
  'config-yaml': VALUE,
  concurrency: VALUE,
  'drain-time-s': VALUE,
  'log-level': { ...VALUE, short: 'l' },
  'component-log-level': VALUE,
  'service-node': VALUE,
  'service-cluster': VALUE,
  'service-zone': VALUE,
  version: SWITCH,
} as const;

/** These tune parts of Envoy that Pillion does not have. A drain is always immediate, and an unknown field refused. */
const WITHOUT_EFFECT = {
  'allow-unknown-static-fields': SWITCH,
  'base-id': VALUE,
  'cpuset-threads': SWITCH,
  'disable-hot-restart': SWITCH,
  'drain-strategy': VALUE,
  'enable-core-dump': SWITCH,
  'file-flush-interval-msec': VALUE,
  'file-flush-min-size-kb': VALUE,
  'local-address-ip-version': VALUE,
  'log-format': VALUE,
  'log-format-escaped': SWITCH,
  'parent-shutdown-time-s': VALUE,
  'reject-unknown-dynamic-fields': SWITCH,
  'skip-deprecated-logs': SWITCH,
  'use-dynamic-base-id': SWITCH,
} as const;

const OPTIONS = { ...IN_EFFECT, ...WITHOUT_EFFECT };
const USUAL_DRAIN_SECONDS = 600;

export interface EnvoyFlags {
  readonly configPath: string | undefined;
  readonly configYaml: string | undefined;
  readonly concurrency: number | undefined;
  /** In milliseconds. */
  readonly drainTime: number;
  readonly logLevel: string;
  readonly componentLogLevel: string;
  /** In place of what the bootstrap's node has. */
  readonly node: { readonly id?: string; readonly cluster?: string; readonly zone?: string };
  readonly version: boolean;
  /** The names of those that were given, and have no effect. */
  readonly ignored: readonly string[];
}

function countOf(name: string, text: string | undefined): number | undefined {
  if (text === undefined) return undefined;
  if (/^\d{1,9}$/.test(text)) return Number(text);
  throw new Error(`--${name}: "${text}" is not a whole number`);
}

function valuesOf(args: readonly string[]) {
  try {
    return parseArgs({ args: [...args], options: OPTIONS }).values;
  } catch (error) {
    const known = Object.keys(OPTIONS).map((name) => `--${name}`);
    const [problem] = messageOf(error).split('\n');
    throw new Error(`${problem}; of Envoy's flags there are ${known.join(' ')}`, { cause: error });
  }
}

export function parseFlags(args: readonly string[]): EnvoyFlags {
  const values = valuesOf(args);
  return {
    configPath: values['config-path'],
    configYaml: values['config-yaml'],
    concurrency: countOf('concurrency', values.concurrency),
    drainTime: 1000 * (countOf('drain-time-s', values['drain-time-s']) ?? USUAL_DRAIN_SECONDS),
    logLevel: values['log-level'] ?? 'info',
    componentLogLevel: values['component-log-level'] ?? '',
    node: {
      id: values['service-node'],
      cluster: values['service-cluster'],
      zone: values['service-zone'],
    },
    version: values.version === true,
    ignored: Object.keys(values).filter((name) => name in WITHOUT_EFFECT),
  };
}
