// Which keywords a kind of proxy ignores or refuses, and in what order rules are expected.
import type { Proxy } from './proxy.js';

function names(keywords: string, options = ''): string[] {
  const split = (text: string): string[] => text.split(/,\s*/).filter((name) => name !== '');
  return [...split(keywords), ...split(options).map((name) => `option ${name}`)];
}

const IGNORED: Partial<Record<Proxy['kind'], string[]>> = {
  frontend: names(
    `balance, cookie, dispatch, dynamic-cookie-key, force-persist, fullconn, hash-type, http-check,
    http-reuse, http-send-name-header, ignore-persist, load-server-state-from-file,
    max-keep-alive-queue, retries, server-state-file-name, source, srvtcpka-cnt, srvtcpka-idle,
    srvtcpka-intvl, stick, tcp-check, timeout check, timeout connect, timeout queue, timeout server,
    timeout server-fin, timeout tunnel, transparent, use-server`,
    `accept-invalid-http-response, accept-unsafe-violations-in-http-response, allbackups, checkcache,
    forwarded, h1-case-adjust-bogus-server, http-drop-request-trailers, http-pretend-keepalive,
    httpchk, ldap-check, log-health-checks, mysql-check, persist, pgsql-check, prefer-last-server,
    redis-check, redispatch, smtpchk, spop-check, srvtcpka, ssl-hello-chk, tcp-check,
    tcp-smart-connect, transparent`,
  ),
  backend: names(
    `backlog, bind, capture, clitcpka-cnt, clitcpka-idle, clitcpka-intvl, default_backend,
    error-log-format, log-format, log-format-sd, log-steps, max-session-srv-conns, maxconn, monitor,
    monitor-uri, rate-limit, timeout client, timeout client-fin, timeout client-hs, use_backend`,
    `accept-invalid-http-request, accept-unsafe-violations-in-http-request, clitcpka, contstats,
    disable-h2-upgrade, dontlog-normal, dontlognull, h1-case-adjust-bogus-client,
    http-drop-response-trailers, http-ignore-probes, http-use-proxy-header, httplog, httpslog,
    idle-close-on-response, log-separate-errors, logasap, socket-stats, tcp-smart-accept, tcplog`,
  ),
};

const REFUSED: Partial<Record<Proxy['kind'], string[]>> = {
  defaults: names('description, filter, guid, stats admin, stats http-request'),
  frontend: names('default-server, hash-preserve-affinity, retry-on, tcp-response'),
};

/** These are read in a TCP proxy, and do nothing there. */
const FOR_HTTP = names(
  'capture cookie, cookie, redirect, stats',
  `accept-unsafe-violations-in-http-request, accept-unsafe-violations-in-http-response, checkcache,
  disable-h2-upgrade, forwarded, http-buffer-request, http-drop-request-trailers,
  http-drop-response-trailers, http-ignore-probes, http-no-delay, http-pretend-keepalive,
  http-use-proxy-header, idle-close-on-response, prefer-last-server`,
);

/** HAProxy reads what these need of a line, and does not look at the rest. */
const LENIENT = names(
  `balance, capture cookie, clitcpka-cnt, clitcpka-idle, clitcpka-intvl, compression offload,
  declare capture, dynamic-cookie-key, email-alert, hash-balance-factor, hash-preserve-affinity,
  hash-type, http-check comment, http-send-name-header, load-server-state-from-file, log-steps,
  log-tag, max-keep-alive-queue, max-session-srv-conns, rate-limit, srvtcpka-cnt, srvtcpka-idle,
  srvtcpka-intvl, stats, tcp-request inspect-delay, tcp-response inspect-delay, unique-id-header`,
  'httpchk, httpslog, redispatch',
);

/** Kinds of rule, in the order in which a request and a response meet them. */
const ORDERS = [
  names(`tcp-request connection, tcp-request session, tcp-request content, monitor fail,
    http-request, redirect, use_backend, use-server`),
  names('tcp-response content, http-response'),
];

const HTTP_RULES = names('http-request, http-response, http-after-response');
const FINAL_ACTIONS = names('allow, deny, redirect, return, tarpit');

/** The name of the list that the words start with. */
function find(list: readonly string[] | undefined, words: readonly string[]): string | undefined {
  const pair = `${words[0]} ${words[1]}`;
  return list?.find((name) => name === words[0] || name === pair);
}

/** The keyword of a line that this kind of proxy passes over. Throws for one that it cannot have. */
export function ignoredKeyword(kind: Proxy['kind'], words: readonly string[]): string | undefined {
  const refused = find(REFUSED[kind], words);
  if (refused !== undefined) throw new Error(`"${refused}" has no place in a ${kind} section`);
  return find(IGNORED[kind], ['no', 'default'].includes(words[0]) ? words.slice(1) : words);
}

export function httpKeyword(words: readonly string[]): string | undefined {
  return find(FOR_HTTP, words);
}

export function ignoresSurplus(words: readonly string[]): boolean {
  return find(LENIENT, words) !== undefined;
}

/** Follows the lines of one proxy. */
export class RuleOrder {
  private readonly seen = new Set<string>();
  /** The kinds whose last rule so far ends every stream's way through them. */
  private readonly ended = new Set<string>();

  /** A warning, if the line is a rule that does not run where it stands. */
  follow(words: readonly string[]): string | undefined {
    const disorder = this.followOrder(words);
    return this.followEnd(words) ?? disorder;
  }

  private followEnd(words: readonly string[]): string | undefined {
    const [kind, action] = words;
    if (!HTTP_RULES.includes(kind)) return undefined;
    const isUnreached = this.ended.delete(kind);
    const hasCondition = words.includes('if') || words.includes('unless');
    if (FINAL_ACTIONS.includes(action) && !hasCondition) this.ended.add(kind);
    return isUnreached ? 'this rule never runs, since the one before it is final' : undefined;
  }

  private followOrder(words: readonly string[]): string | undefined {
    for (const order of ORDERS) {
      const kind = find(order, words);
      if (kind === undefined) continue;
      this.seen.add(kind);
      const later = order.slice(order.indexOf(kind) + 1).find((one) => this.seen.has(one));
      if (later !== undefined)
        return `this "${kind}" rule runs before the "${later}" rule above it`;
    }
    return undefined;
  }
}
