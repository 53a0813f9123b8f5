// Converters that pass a sample on unchanged, to show it or to keep it for streams that went wrong.
import { Ip } from '../../net/ip.js';
import type { Condition, RuleContext, Site } from '../context.js';
import type { Convert, Converter } from '../keyword.js';
import { toText, type Sample } from '../sample.js';
import { eventSinks } from '../sinks.js';

const MAX_SHOWN_BYTES = 1024;

export function wentWrong(stream: Pick<RuleContext, 'failure' | 'attempt' | 'response'>): boolean {
  return (
    stream.failure !== null ||
    (stream.attempt?.number ?? 1) > 1 ||
    (stream.response?.status ?? 0) >= 500
  );
}

const forwarded: Condition = ({ attempt }) => attempt !== null && attempt.connectedAt >= 0;
const toApplet: Condition = ({ state }) => state.applet !== null;

const CONDITIONS: Record<string, Condition> = {
  error: wentWrong,
  normal: (context) => !wentWrong(context),
  forwarded,
  toapplet: toApplet,
  processed: (context) => forwarded(context) || toApplet(context),
  stopping: ({ listener }) => listener.shared.stopping,
};

function conditionOf(name: string, argument: string | undefined, { acl }: Site): Condition {
  if (name === 'acl') {
    if (argument === undefined || acl === undefined) throw new Error('write when(acl,NAME)');
    return acl(argument);
  }
  if (!Object.hasOwn(CONDITIONS, name)) {
    const known = Object.keys(CONDITIONS).join(', ');
    throw new Error(`unknown or unsupported condition "${name}"; when has ${known} and acl`);
  }
  if (argument !== undefined) throw new Error(`the condition "${name}" takes no argument`);
  return CONDITIONS[name];
}

function needStream(name: string, { phase }: Site): void {
  if (phase === 'process') throw new Error(`"${name}" needs a stream`);
}

function shown(sample: Sample): string {
  return Buffer.isBuffer(sample)
    ? sample.toString('latin1', 0, MAX_SHOWN_BYTES)
    : toText(sample).slice(0, MAX_SHOWN_BYTES);
}

function typeOf(sample: Sample): string {
  if (sample instanceof Ip) return sample.isV4 ? 'ipv4' : 'ipv6';
  if (typeof sample === 'object') return 'bin';
  if (typeof sample === 'string') return 'str';
  return typeof sample === 'boolean' ? 'bool' : 'sint';
}

function toSink(prefix: string, sink: string, site: Site): Convert {
  if (!['buf0', 'stdout', 'stderr'].includes(sink)) site.need({ kind: 'ring', name: sink });
  return (sample, { listener, dry }) => {
    const text = shown(sample).replace(/[^ -~]/g, '.');
    const line = `[debug] ${prefix}: type=${typeOf(sample)} <${text}>`;
    const { write } = eventSinks(listener.shared);
    if (write === null) listener.diagnostics.info('rules', line);
    else if (!dry) write(sink, line);
    return sample;
  };
}

export const troubleshootingConverters: Converter[] = [
  {
    names: ['when'],
    args: 'condition[,argument]',
    type: 'same',
    summary:
      'The sample, if the condition holds: error, normal, forwarded, toapplet, processed, stopping or `acl,NAME`, perhaps after "!".',
    compile([given, argument], site) {
      needStream('when', site);
      const negated = given.startsWith('!');
      const name = given.slice(Number(negated));
      const holds = conditionOf(name, argument, site);
      return (sample, context) => (holds(context) === negated ? undefined : sample);
    },
  },
  {
    names: ['debug'],
    args: '[prefix][,destination]',
    type: 'same',
    summary: `Shows up to ${MAX_SHOWN_BYTES} bytes of the sample in the sidecar's own messages, and passes it on. The destination must be stderr; in haproxy.cfg it may also be stdout or a ring.`,
    compile([prefix, destination = 'buf0'], site) {
      needStream('debug', site);
      if (site.asHaproxy && site.local) return toSink(prefix || 'debug', destination, site);
      if (destination !== 'stderr')
        throw new Error(`unsupported destination "${destination}"; write debug(prefix,stderr)`);
      return (sample, { listener }) => {
        listener.diagnostics.info('rules', `${prefix || 'debug'}: <${shown(sample)}>`);
        return sample;
      };
    },
  },
];
