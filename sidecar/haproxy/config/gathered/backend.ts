// What the keywords for balancing and health checks gather.
import type { Balance, Check, PassOver } from '../../../model/generated/types.js';

/** What `balance` and the lines about it have said, which together make a cluster's fields. */
export interface Balancing {
  method?: Balance;
  draws?: number;
  keys?: string[];
  consistent?: boolean;
  /** The converter that makes a key's hash. */
  hashFunction?: string;
  avalanche?: boolean;
  passOver?: PassOver;
  boundedLoad?: number;
  dynamicCookie?: boolean;
  cookieKey?: string;
  /** As `option redispatch` counts: every so many retries, or so many before the last. */
  redispatch?: number;
}

export interface ProxyChecks {
  /** What an option has chosen, still without its rules. */
  probe?: Check;
  /** The options of a `send` rule that `option httpchk` stands for. */
  request?: string[];
  httpRules?: string[][];
  tcpRules?: string[][];
  /** The section that the request and the rules are from. One that has any of its own inherits none. */
  owner?: string;
  drainOnNotFound?: boolean;
  sendState?: boolean;
  program?: string;
  searchPath?: string;
}

export interface GlobalChecks {
  readonly sections: Map<string, ProxyChecks>;
  jitter?: number;
  maxFirstDelay?: number;
  commands?: 'clean' | 'preserve-env';
}
