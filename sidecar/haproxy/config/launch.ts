// What `pillion -f` has told the process about itself, and the environment that a reading starts from.
import { hostname } from 'node:os';
import { NAMED_FORMATS } from '../../rules/formats/named.js';
import { HAPROXY_VERSION } from './predicates.js';

export interface Launch {
  /** As the process was given it, so that a second reading does not see the first one's `setenv`. */
  readonly env: NodeJS.ProcessEnv;
  /** From -L. */
  readonly localPeer?: string;
  readonly masterWorker: boolean;
  /** `.diag` lines are shown. */
  readonly diagnose: boolean;
  /** What flags such as -n stand for. The place of each is its flag. */
  readonly globalLines?: readonly { readonly words: readonly string[]; readonly place: string }[];
  /** From -N: the `maxconn` of a frontend that has none. */
  readonly frontendLimit?: number;
}

// A process has one command line and one environment, so this cannot belong to an engine.
let declared: Launch | null = null;

export function declareLaunch(given: Launch): void {
  declared = given;
}

/** Null under every command but `pillion -f`. */
export function launch(): Launch | null {
  return declared;
}

export function startingEnvironment(): NodeJS.ProcessEnv {
  const env: NodeJS.ProcessEnv = {
    ...(declared?.env ?? process.env),
    HAPROXY_STARTUP_VERSION: HAPROXY_VERSION,
    HAPROXY_BRANCH: HAPROXY_VERSION.split('.', 2).join('.'),
    HAPROXY_LOCALPEER: declared?.localPeer ?? hostname(),
    HAPROXY_HTTP_LOG_FMT: NAMED_FORMATS.httplog,
    HAPROXY_HTTP_CLF_LOG_FMT: NAMED_FORMATS.clf,
    HAPROXY_HTTPS_LOG_FMT: NAMED_FORMATS.httpslog,
    HAPROXY_TCP_CLF_LOG_FMT: NAMED_FORMATS.tcpclf,
    HAPROXY_TCP_LOG_FMT: NAMED_FORMATS.tcplog,
  };
  for (const name of ['HAPROXY_CFGFILES', 'HAPROXY_CLI', 'HAPROXY_MWORKER']) delete env[name];
  if (declared?.masterWorker) env.HAPROXY_MWORKER = '1';
  return env;
}
