// The keywords of proxies that set a mode, a time, or what is added to messages.
import type { AddressHeader, Forwarded } from '../../../model/generated/types.js';
import { parseBounded } from '../../../rules/sample.js';
import { ADDED_FEATURES } from '../../added.js';
import { textOf } from '../lines.js';
import {
  only,
  setting,
  switches,
  type Keywords,
  type ProxyKeyword,
  type ProxySite,
} from '../proxy.js';
import { oneOf, takeOptions, takeTime } from '../values.js';

const TIMEOUTS = {
  client: 'frontend',
  'client-fin': 'frontend',
  'client-hs': 'frontend',
  server: 'backend',
  'server-fin': 'backend',
  connect: 'backend',
  queue: 'backend',
  tunnel: 'backend',
  tarpit: undefined,
  'http-request': undefined,
  'http-keep-alive': undefined,
} as const;

const INERT_OPTIONS = `splice-auto splice-request splice-response tcp-smart-accept tcp-smart-connect
  http-no-delay contstats`.split(/\s+/);

const WITHOUT_EFFECT = [
  'description',
  ...INERT_OPTIONS.flatMap((name) => [`option ${name}`, `no option ${name}`]),
];

function addressHeader(key: 'forwardedFor' | 'originalTo'): ProxyKeyword {
  return setting(({ listener, cluster }, words) => {
    const header: AddressHeader = (listener[key] = cluster[key] = {});
    takeOptions(words, {
      except: () => (header.except = [words.take('the network')]),
      header: () => (header.header = words.take('the name')),
      ...(key === 'forwardedFor' && { 'if-none': () => (header.ifNone = true) }),
    });
  });
}

const FORWARDED = {
  host: ['host', 'req.fhdr(host)'],
  by: ['by', 'dst'],
  by_port: ['byPort', 'dst_port'],
  for: ['for', 'src'],
  for_port: ['forPort', 'src_port'],
} as const;

const forwarded = setting(({ cluster }, words) => {
  const header: Forwarded = (cluster.forwarded =
    words.rest().length === 0 ? { proto: true, for: 'src' } : {});
  const parameters = Object.entries(FORWARDED).flatMap(([name, [key, usual]]) => [
    [name, () => (header[key] = usual)],
    [`${name}-expr`, () => (header[key] = textOf(words.take('the expression')))],
  ]);
  takeOptions(words, { proto: () => (header.proto = true), ...Object.fromEntries(parameters) });
  // A port says nothing without its node.
  if (Object.keys(header).every((key) => key.endsWith('Port'))) delete cluster.forwarded;
}, 'backend');

export const generalKeywords: Keywords<ProxySite> = {
  ...Object.fromEntries(WITHOUT_EFFECT.map((name) => [name, null])),
  ...Object.fromEntries(
    Object.entries(TIMEOUTS).map(([name, side]) => [
      `timeout ${name}`,
      setting(({ times }, words) => (times[name] = takeTime(words)), side),
    ]),
  ),
  ...switches([
    'socket-stats',
    'abortonclose',
    'http-buffer-request',
    'disable-h2-upgrade',
    'h1-case-adjust-bogus-client',
    'h1-case-adjust-bogus-server',
    'http-pretend-keepalive',
    'idle-close-on-response',
    'checkcache',
    'http-drop-request-trailers',
    'http-drop-response-trailers',
  ]),
  'option http-restrict-req-hdr-names': setting(({ listener, cluster }, words) => {
    const policy = oneOf(words, ['preserve', 'delete', 'reject'] as const);
    listener.oddHeaderNames = cluster.oddHeaderNames = policy;
  }),
  persist: setting((settings, words) => {
    words.splitArgument();
    oneOf(words, ['rdp-cookie']);
    settings.rdpCookie = words.rest().length > 0 ? words.take('the name') : 'msts';
    if (!/^[\w-]+$/.test(settings.rdpCookie))
      throw new Error(`"${settings.rdpCookie}" is not the name of a cookie`);
  }, 'backend'),
  mode(words, { proxy: { kind, settings } }) {
    const backendModes = ADDED_FEATURES.flatMap((load) => load().backendModes ?? []);
    const mode = oneOf(words, ['http', 'tcp', 'log', ...backendModes]);
    if (backendModes.includes(mode) && (kind === 'frontend' || kind === 'listen'))
      throw new Error(`only a backend can have mode ${mode}`);
    settings.hasMode = true;
    settings.log.isBackend = mode === 'log';
    settings.mode = mode === 'http' ? mode : 'tcp';
  },
  id: only(
    ['frontend', 'backend', 'listen'],
    (words, { proxy }) => (proxy.id = parseBounded(words.take('the id'), 1, 2 ** 31 - 1)),
  ),
  disabled: setting((settings) => (settings.disabled = true)),
  enabled: setting((settings) => (settings.disabled = false)),
  'option forwardfor': addressHeader('forwardedFor'),
  'option originalto': addressHeader('originalTo'),
  'option forwarded': forwarded,
  'no option forwarded': setting(({ cluster }) => delete cluster.forwarded),
  'unique-id-format': setting(
    ({ listener }, words) => ((listener.uniqueId ??= {}).format = textOf(words.take('the format'))),
  ),
  'unique-id-header': setting(
    ({ listener }, words) => ((listener.uniqueId ??= {}).header = words.take('the name')),
  ),
  'http-send-name-header': setting(({ cluster }, words) => {
    const name = words.take('the name');
    if (/^(host|content-length|transfer-encoding|connection)$/i.test(name))
      throw new Error(`"${name}" cannot carry the server's name`);
    cluster.serverNameHeader = name;
  }, 'backend'),
};
