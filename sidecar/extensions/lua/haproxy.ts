// haproxy.cfg's keywords for Lua. The files of each `lua-load` keyword make one script, and so share globals.
import { isUtf8 } from 'node:buffer';
import { readBytes, unmarked } from '../../base/text.js';
import type { Feature } from '../../haproxy/config/features/feature.js';
import type { GlobalKeyword } from '../../haproxy/config/global/keyword.js';
import { resolvePath } from '../../haproxy/config/global/paths.js';
import { textOf } from '../../haproxy/config/lines.js';
import { targetsOf } from '../../haproxy/config/logs/targets.js';
import type { Placed, Whole } from '../../haproxy/config/proxy.js';
import { resourceOf } from '../../haproxy/config/resource.js';
import { oneOf, takeTime } from '../../haproxy/config/values.js';
import type { LuaChunk, LuaHttpClient, LuaLimits, StateLog } from '../../model/generated/types.js';
import type { Resource } from '../../model/resource.js';
import { parseBounded } from '../../rules/sample.js';
import { LIBRARIES } from './vm/prelude.js';

const LOADERS = ['lua-load', 'lua-load-per-thread'] as const;

interface Gathered {
  readonly chunks: Record<(typeof LOADERS)[number], Placed<LuaChunk>[]>;
  readonly packagePaths: string[];
  readonly limits: LuaLimits;
  readonly httpClient: LuaHttpClient;
  withoutLibraries?: string[];
  booleans?: boolean;
  /** From `tune.lua.log.loggers` and `tune.lua.log.stderr`. */
  loggers?: boolean;
  stderr?: boolean;
}

function globalLogOf(whole: Whole): StateLog | undefined {
  const { tag = 'haproxy', hostname } = whole.global.log;
  const lines = targetsOf(['global'], hostname === undefined ? 'local' : 'rfc3164', whole);
  const targets = lines.map(({ value }) => ({ ...value, profile: undefined }));
  return targets.length === 0 ? undefined : { targets, tag, hostname };
}

function scriptsOf(whole: Whole): Resource[] {
  const { chunks, packagePaths, limits, booleans, loggers = true, stderr } = gathered(whole);
  const { httpClient, withoutLibraries } = gathered(whole);
  const log = loggers ? globalLogOf(whole) : undefined;
  return LOADERS.filter((name) => chunks[name].length > 0).map((name) =>
    resourceOf(
      'luaScript',
      chunks[name][0].place,
      {
        name,
        packagePaths,
        limits,
        log,
        logToMessages: stderr,
        logToListeners: loggers,
        skipErrors: true,
        withoutLibraries,
        httpClient: { ...httpClient, caFile: whole.global.tls.httpClientCa },
        integerBooleans: !booleans,
        singleState: name === 'lua-load',
      },
      { chunks: chunks[name] },
    ),
  );
}

function gathered(whole: Whole): Gathered {
  const { global, finishers } = whole;
  if (global.features.lua === undefined) {
    const chunks = { 'lua-load': [], 'lua-load-per-thread': [] };
    const httpClient = { retries: 3, connectTimeout: 5000 };
    const lua: Gathered = { chunks, packagePaths: [], limits: {}, httpClient };
    global.features.lua = lua;
    finishers.push(() => scriptsOf(whole));
  }
  return global.features.lua as Gathered;
}

/** The source goes into the resource, so that a reload sees a change to it. */
function chunkOf(file: string): LuaChunk {
  const bytes = unmarked(readBytes(file));
  return isUtf8(bytes) ? { name: file, source: bytes.toString() || '\n' } : { file };
}

function loader(name: (typeof LOADERS)[number]): GlobalKeyword {
  return (words, { whole, place }) => {
    const file = resolvePath(whole.global, textOf(words.take('the file')), place);
    const value = { ...chunkOf(file), args: words.takeRest().map(textOf) };
    gathered(whole).chunks[name].push({ value, place });
  };
}

function timeout(field: keyof LuaLimits): GlobalKeyword {
  return (words, { whole }) => (gathered(whole).limits[field] = takeTime(words));
}

const chooseLibraries: GlobalKeyword = (words, { whole }) => {
  const lua = gathered(whole);
  const hasBegun = lua.packagePaths.length > 0 || LOADERS.some((one) => lua.chunks[one].length > 0);
  if (hasBegun) throw new Error('it must come before lua-load and lua-prepend-path');
  const list = words.take('the libraries');
  const wanted = { all: LIBRARIES, none: [] }[list] ?? list.split(',');
  const unknown = wanted.find((name) => !LIBRARIES.includes(name));
  if (unknown !== undefined) throw new Error(`"${unknown}" is not among ${LIBRARIES.join(', ')}`);
  const unwanted = LIBRARIES.filter((name) => !wanted.includes(name));
  lua.withoutLibraries = unwanted.length === 0 ? undefined : unwanted;
};

export const lua: Feature = {
  filters: {
    'lua.*'(words, { proxy }) {
      const keyword = words.take('the filter');
      const name = `${keyword.replace(/[^\w.-]/g, '_').slice(0, 56)}.${proxy.filters.length + 1}`;
      const args = words.takeRest().map(textOf);
      return { name, lua: { name: textOf(keyword.slice('lua.'.length)), args } };
    },
  },
  globalKeywords: {
    ...Object.fromEntries(LOADERS.map((name) => [name, loader(name)])),
    'lua-prepend-path'(words, { whole, place }) {
      const path = resolvePath(whole.global, textOf(words.take('the path')), place);
      // A module in C cannot be loaded, which `require` then says.
      if (words.accept('cpath')) return;
      words.accept('path');
      gathered(whole).packagePaths.unshift(path);
    },
    'tune.lua.openlibs': chooseLibraries,
    'httpclient.retries'(words, { whole }) {
      gathered(whole).httpClient.retries = parseBounded(words.take('the number'), 0, 100);
    },
    'httpclient.resolvers.disabled'(words, { whole }) {
      gathered(whole).httpClient.noLookups = oneOf(words, ['on', 'off']) === 'on';
    },
    'httpclient.resolvers.prefer'(words, { whole }) {
      const family = oneOf(words, ['ipv4', 'ipv6']);
      gathered(whole).httpClient.preferredIpVersion = family === 'ipv4' ? 4 : 6;
    },
    'httpclient.timeout.connect'(words, { whole }) {
      gathered(whole).httpClient.connectTimeout = takeTime(words);
    },
    'httpclient.ssl.verify'(words, { whole }) {
      gathered(whole).httpClient.trustAnyServer = oneOf(words, ['none', 'required']) === 'none';
    },
    'tune.lua.maxmem'(words, { whole }) {
      const mib = parseBounded(words.take('the size'), 0, 2 ** 31) || Infinity;
      gathered(whole).limits.maxMemoryMib = Math.min(Math.max(mib, 16), 2047);
    },
    'tune.lua.session-timeout': timeout('sessionTimeout'),
    'tune.lua.service-timeout': timeout('serviceTimeout'),
    'tune.lua.task-timeout': timeout('taskTimeout'),
    'tune.lua.burst-timeout': timeout('burstTimeout'),
    'tune.lua.bool-sample-conversion'(words, { whole }) {
      gathered(whole).booleans = oneOf(words, ['normal', 'pre-3.1-bug']) === 'normal';
    },
    'tune.lua.forced-yield': null,
    'tune.lua.log.loggers'(words, { whole }) {
      gathered(whole).loggers = oneOf(words, ['on', 'off']) === 'on';
    },
    'tune.lua.log.stderr'(words, { whole }) {
      const choice = oneOf(words, ['on', 'auto', 'off']);
      gathered(whole).stderr = choice === 'auto' ? undefined : choice === 'on';
    },
  },
};
