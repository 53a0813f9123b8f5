// CLI commands that change limits on connections, and dynamic cookies.
import type * as spec from '../../model/generated/types.js';
import type { Words } from '../../rules/keyword.js';
import { changeServer, edit, overlay, type Overlay } from '../../runtime/edits.js';
import { takeCount } from '../config/keywords/balance.js';
import { textOf } from '../config/lines.js';
import { takeOr } from './checks.js';
import { endOf, type Command, type Commands } from './command.js';
import { takeCluster, takeListener, takeServerName } from './names.js';

function takeLastCount(words: Words, complaint = 'Expects an integer value.'): number {
  const [text] = words.rest();
  if (text === undefined) throw new Error(complaint);
  if (/^-\d+$/.test(text)) throw new Error('Value out of range.');
  const count = takeCount(words);
  endOf(words);
  return count;
}

function globalSetter(
  summary: string,
  fields: (count: number, initial: spec.Settings) => spec.Settings,
): Command {
  return {
    usage: 'N',
    summary,
    level: 'admin',
    async run(words, { engine }) {
      const count = takeLastCount(words);
      await edit(engine, () => {
        const name = 'global';
        const stored: Overlay<'settings'> = engine.store.get('settings', name) ?? {
          kind: 'settings',
          name,
          spec: { name },
        };
        // With its rules left in, the process's variables would be set back to their first values.
        const changes = { ...fields(count, stored.initial ?? stored.spec), variables: undefined };
        return { put: [overlay(stored, changes)] };
      });
      return [];
    },
  };
}

const setRate = globalSetter('limits new connections a second; 0 lifts the limit', (count) => ({
  maxConnectionRate: count || undefined,
}));

/** A cookie is dynamic by having a key, so the overlay keeps the key of one that is turned off. */
interface CookieOverlay extends Overlay<'cluster'> {
  readonly dynamicCookie?: DynamicCookie;
}

interface DynamicCookie {
  readonly enabled: boolean;
  readonly key: string | undefined;
}

function cookieSetter(
  usage: string,
  summary: string,
  take: (words: Words) => Partial<DynamicCookie>,
): Command {
  return {
    usage: `BACKEND ${usage}`.trim(),
    summary,
    level: 'admin',
    async run(words, { engine }) {
      await edit(engine, () => {
        const { name } = takeCluster(words, engine);
        const change = take(words);
        endOf(words);
        const stored = engine.store.get('cluster', name) as CookieOverlay;
        const { cookie } = stored.spec;
        if (cookie === undefined) throw new Error('This backend has no cookie.');
        const before = stored.dynamicCookie ?? { enabled: true, key: cookie.dynamicKey };
        const dynamicCookie = { ...before, ...change };
        if (change.enabled && dynamicCookie.key === undefined)
          throw new Error('This backend has no key; give one with "set dynamic-cookie-key".');
        const dynamicKey = dynamicCookie.enabled ? dynamicCookie.key : undefined;
        const changed = overlay(stored, { cookie: { ...cookie, dynamicKey } });
        return { put: [Object.assign(changed, { dynamicCookie })] };
      });
      return [];
    },
  };
}

export const limitCommands: Commands = {
  'set maxconn global': globalSetter(
    "limits clients' connections; 0 goes back to the configured limit",
    (count, initial) => ({ maxConnections: count || initial.maxConnections }),
  ),
  'set rate-limit connections global': setRate,
  'set rate-limit sessions global': setRate,
  'set rate-limit ssl-sessions global': globalSetter(
    'limits TLS handshakes a second; 0 lifts the limit',
    (count) => ({ maxTlsRate: count || undefined }),
  ),
  'set maxconn frontend': {
    usage: 'FRONTEND N',
    summary: "limits a frontend's connections; 0 lets none in",
    level: 'admin',
    async run(words, { engine }) {
      await edit(engine, () => {
        const stored = takeListener(words, engine);
        return {
          put: [
            overlay(stored, { maxConnections: takeLastCount(words, 'Integer value expected.') }),
          ],
        };
      });
      return [];
    },
  },
  'set maxconn server': {
    usage: 'BACKEND/SERVER N',
    summary: "limits a server's streams; 0 takes its own limit away",
    level: 'admin',
    async run(words, { engine }) {
      const name = takeServerName(words, engine);
      const [text] = words.rest();
      if (text === undefined) throw new Error('Require <maxconn>.');
      if (!/^-?\d/.test(text)) throw new Error('maxconn string empty or preceded by garbage');
      const maxStreams = takeLastCount(words);
      await changeServer(engine, name, () => {
        const limits: spec.ServerLimits = { ...engine.store.get('server', name)?.spec.limits };
        if (maxStreams === 0) delete limits.maxStreams;
        else limits.maxStreams = maxStreams;
        return { limits };
      });
      return [];
    },
  },
  'enable dynamic-cookie backend': cookieSetter('', 'gives servers cookies made by a key', () => ({
    enabled: true,
  })),
  'disable dynamic-cookie backend': cookieSetter('', 'stops that, and keeps the key', () => ({
    enabled: false,
  })),
  'set dynamic-cookie-key backend': cookieSetter('KEY', 'changes the key', (words) => ({
    key: textOf(takeOr(words, 'String value expected.')),
  })),
};
