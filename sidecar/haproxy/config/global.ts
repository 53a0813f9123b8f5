// The `global` section: what it starts from, and its keywords.
import { once } from '../../base/once.js';
import { parseBounded, parseSize } from '../../rules/sample.js';
import { changeStatuses } from '../../rules/tables/statuses.js';
import { globalFeatureKeywords } from './features/index.js';
import type { Global } from './gathered/global.js';
import { environmentKeywords } from './global/environment.js';
import { headerCaseKeywords } from './global/header-case.js';
import { onGlobal, type GlobalKeyword } from './global/keyword.js';
import { pathKeywords } from './global/paths.js';
import { processKeywords } from './global/process.js';
import { globalStateKeywords, newStateFiles } from './global/server-state.js';
import { socketKeywords } from './global/sockets.js';
import { tuningKeywords } from './global/tuning.js';
import { limitKeywords } from './keywords/balance.js';
import { GLOBAL_CHECK_KEYWORDS } from './keywords/checks.js';
import { http2Keywords } from './keywords/transport.js';
import { startingEnvironment } from './launch.js';
import { GLOBAL_LOG_KEYWORDS, newGlobalLog } from './logs.js';
import type { Keywords, LineSite } from './proxy.js';
import { newGlobalTls, tlsKeywords } from './tls/global.js';

export { CLI_LEVELS, type CliLevel, type CliSocket } from './gathered/sockets.js';
export type { Global };

export function newGlobal(): Global {
  return {
    features: {},
    env: startingEnvironment(),
    process: {},
    defaultPaths: [],
    unixBind: {},
    cliSockets: [],
    stateFiles: newStateFiles(),
    guids: new Map(),
    disabledFrontends: new Set(),
    traces: [],
    log: newGlobalLog(),
    tls: newGlobalTls(),
    variables: [],
    headerCase: [],
    settings: {},
    http2: { fe: {}, be: {} },
  };
}

/** Keywords that cannot be had, with what to do instead. */
export const GLOBAL_REFUSALS: Record<string, string> = {
  setcap: "give capabilities with systemd's AmbientCapabilities=, or the container's own settings",
  nbproc: 'HAProxy 3.4 does not have it either; remove the line',
};

function refusal(name: string, advice: string): () => never {
  return () => {
    throw new Error(`"${name}" is not supported: ${advice}`);
  };
}

function statusChanges(field: 'httpErrorCodes' | 'httpFailureCodes'): GlobalKeyword {
  return onGlobal((words, { settings }) => {
    const changes = [words.take('a range'), ...words.takeRest()];
    // Tried now, so that a fault is reported with its line.
    changeStatuses([], changes);
    (settings[field] ??= []).push(...changes);
  });
}

const noSplice = onGlobal((_, { settings }) => (settings.noSplice = true));

export const globalKeywords = once((): Keywords<LineSite> => ({
  ...tuningKeywords,
  ...Object.fromEntries(
    Object.entries(GLOBAL_REFUSALS).map(([name, advice]) => [name, refusal(name, advice)]),
  ),
  ...GLOBAL_LOG_KEYWORDS,
  ...GLOBAL_CHECK_KEYWORDS,
  ...globalFeatureKeywords(),
  ...environmentKeywords,
  ...globalStateKeywords,
  ...headerCaseKeywords,
  ...http2Keywords,
  ...limitKeywords,
  ...pathKeywords,
  ...processKeywords,
  ...socketKeywords,
  ...tlsKeywords,
  nosplice: noSplice,
  'tune.disable-fast-forward': noSplice,
  'tune.disable-zero-copy-forwarding': noSplice,
  'http-err-codes': statusChanges('httpErrorCodes'),
  'http-fail-codes': statusChanges('httpFailureCodes'),
  'tune.stick-counters': onGlobal(
    (words, global) => (global.stickCounters = parseBounded(words.take('the number'), 0, 100)),
  ),
  'tune.http.maxhdr': onGlobal(
    (words, global) => (global.maxHeaders = parseBounded(words.take('the number'), 1, 32_767)),
  ),
  'tune.bufsize': onGlobal(
    (words, global) => (global.bufferSize = parseSize(words.take('the size'))),
  ),
  'tune.maxrewrite': onGlobal(
    (words, global) => (global.rewriteReserve = parseSize(words.take('the size'))),
  ),
}));
