// The globals that a script sees: `core`, the constants, and the classes.
import { Regex } from '../../../base/regex.js';
import { Ip } from '../../../net/ip.js';
import { LOG_LEVELS } from '../../../rules/sample.js';
import type { Args } from '../vm/args.js';
import { handle, Results } from '../vm/values.js';
import type { HostFunction, LuaClass, Methods, Outcome, Value } from '../vm/values.js';
import { ACTION_CODES, setWakeTime } from '../keywords/action.js';
import { FILTER_CODES, filterFunctions } from '../keywords/filter.js';
import { registrations } from '../keywords/register.js';
import type { Script } from '../script.js';
import { setCertificate } from './certificates.js';
import { subscribe } from './events.js';
import { HTTP_CLIENT } from './http-client.js';
import { logMethods } from './log.js';
import { MAP, MAP_METHODS, newMap, patternFunctions } from './maps.js';
import { patrefOf } from './patref.js';
import { serverHandle } from './proxies.js';
import { QUEUE, Queue } from './queue.js';
import { fromSample } from './samples.js';
import { SOCKET, Socket } from './socket.js';
import { infoOf } from './cli.js';

const NETWORK: LuaClass<{ address: Ip; mask: Ip }> = { name: 'Network', methods: {} };

const REGEX: LuaClass<Regex> = {
  name: 'Regex',
  methods: {
    exec: (regex, args) => regex.test(args.text(1)),
    match(regex, args) {
      const groups = regex.groups(args.text(1));
      return new Results([groups !== undefined, groups ?? []]);
    },
  },
};

function parseNetwork(text: string): Value {
  const [host, length] = text.split('/');
  const address = Ip.parse(host);
  if (address === undefined) return undefined;
  const size = address.bytes.length;
  const bits = length === undefined ? 8 * size : /^\d+$/.test(length) ? Number(length) : NaN;
  const mask = bits <= 8 * size ? Ip.mask(bits, size) : Ip.parse(length);
  return mask?.isV4 === address.isV4 ? handle(NETWORK, { address, mask }) : undefined;
}

function matchNetworks(args: Args): boolean {
  const [one, other] = [args.object(1, NETWORK), args.object(2, NETWORK)];
  if (one.address.isV4 !== other.address.isV4) return false;
  const mask = one.mask.and(other.mask);
  return one.address.and(mask).bytes.equals(other.address.and(mask).bytes);
}

function tokenize(text: string, separators: string, noBlank: boolean): string[] {
  const tokens: string[] = [];
  let start = 0;
  for (let at = 0; at <= text.length; at++) {
    if (at < text.length && !separators.includes(text[at])) continue;
    if (at > start || !noBlank) tokens.push(text.slice(start, at));
    start = at + 1;
  }
  return tokens;
}

const DATE_FORMS = {
  imf_date: /^\w{3}, \d\d \w{3} \d{4} \d\d:\d\d:\d\d GMT/,
  rfc850_date: /^\w{6,9}, \d\d-\w{3}-\d\d \d\d:\d\d:\d\d GMT/,
  asctime_date: /^\w{3} \w{3} [ \d]\d \d\d:\d\d:\d\d \d{4}/,
};

function dateParser(...forms: RegExp[]): HostFunction {
  return (args) => {
    const text = args.text(1);
    const date = forms.map((form) => form.exec(text)?.[0]).find(Boolean) ?? '';
    const time = date === '' ? NaN : Date.parse(date.replace(/( GMT)?$/, ' GMT'));
    return Number.isNaN(time) ? undefined : time / 1000;
  };
}

function sleep({ clock }: Script, { job }: Args, milliseconds: number): Outcome {
  return job.waitFor((settle) => {
    const timer = clock.after(milliseconds, () => settle(() => undefined));
    return () => timer.cancel();
  });
}

function coreFunctions(script: Script): Record<string, HostFunction> {
  const { clock } = script;
  const logs = Object.entries<Methods<Script>[string]>(logMethods((self: Script) => self));
  const dates = Object.entries(DATE_FORMS).map(([name, form]) => [name, dateParser(form)]);
  return {
    ...registrations(script),
    ...patternFunctions(script),
    ...Object.fromEntries(logs.map(([name, log]) => [name, (args: Args) => log(script, args)])),
    ...Object.fromEntries(dates),
    http_date: dateParser(...Object.values(DATE_FORMS)),
    now() {
      const microseconds = Math.floor(1000 * (clock.epoch + clock.now));
      return { sec: Math.floor(microseconds / 1e6), usec: microseconds % 1e6 };
    },
    sleep: (args) => sleep(script, args, 1000 * args.number(1)),
    msleep: (args) => sleep(script, args, args.number(1)),
    wait: (args) => args.job.rest(args.has(1) ? args.number(1) : Infinity),
    yield: ({ job }) => (job.mayWait ? job.waitFor((settle) => settle(() => {})) : undefined),
    done: (args) => args.job.finish(args.value(1)),
    // There are no priorities to set.
    set_nice: (args) => void args.integer(1),
    get_info: () => infoOf(script),
    get_var(args) {
      if (!args.text(1).startsWith('proc.')) throw new Error('it reads only "proc." variables');
      return fromSample(script.engine?.shared.processVariables.get(args.text(1)), script);
    },
    get_patref: (args) => patrefOf(script, args),
    use_native_mailers_config: () => script.takeOverMail(),
    tcp: () => handle(SOCKET, new Socket(script)),
    httpclient: () => handle(HTTP_CLIENT, script),
    queue: () => handle(QUEUE, new Queue()),
    event_sub: (args) => subscribe(script, null, args, serverHandle),
    parse_addr: (args) => parseNetwork(args.text(1)),
    match_addr: matchNetworks,
    tokenize: (args) => tokenize(args.text(1), args.text(2), args.flag(3)),
  };
}

function newRegex(args: Args): Results {
  const pattern = args.text(1);
  try {
    return new Results([true, handle(REGEX, new Regex(pattern, !args.flag(2)))]);
  } catch (error) {
    return new Results([false, (error as Error).message]);
  }
}

export function globalsOf(script: Script): Value {
  const { vm } = script;
  return {
    core: {
      ...Object.fromEntries(LOG_LEVELS.map((name, level) => [name, level])),
      ...vm.bind(coreFunctions(script)),
      silent: -1,
      thread: script.engine?.follows ? 1 : 0,
    },
    act: { ...ACTION_CODES, ...vm.bind({ wake_time: setWakeTime }) },
    filter: { ...FILTER_CODES, ...vm.bind({ ...filterFunctions, wake_time: setWakeTime }) },
    Map: {
      ...MAP_METHODS,
      ...vm.bind({ ...vm.methodsOf(MAP), new: (args) => newMap(script, args) }),
    },
    CertCache: vm.bind({ set: (args) => setCertificate(script, args) }),
    Regex: vm.bind({ ...vm.methodsOf(REGEX), new: newRegex }),
  };
}
