// CLI commands that show, set and refresh stapled OCSP responses.
import { messageOf } from '../../base/diagnostics.js';
import { loadPart } from '../../base/load.js';
import type * as Text from './ocsp-text.js';
import type { Engine } from '../../runtime/engine.js';
import { textOf } from '../config/lines.js';
import { endOf, message, plain, type CliSession, type Commands, type Reply } from './command.js';

const UPDATE_TITLES =
  'OCSP Certid | Path | Next Update | Last Update | Successes | Failures | Last Update Status | Last Update Status (str)';

const text = (): typeof Text => loadPart(() => import('./ocsp-text.js'));

function dateOf(time: number): string {
  const [, day, month, year, clock] = new Date(time).toUTCString().split(' ');
  return time === 0 ? '-' : `${day}/${month}/${year}:${clock} +0000`;
}

/** HAProxy's number and words for it. */
function outcomeOf(lastError: string | null, successes: number): string {
  if (lastError === null) return successes > 0 ? '1 | Update successful' : '0 | Unknown';
  const isOfHttp = /^https?:|status/.test(lastError);
  return isOfHttp ? '2 | HTTP error' : `4 | OCSP response check failure (${lastError})`;
}

/** `key` is a certificate's name, or the id of its response. */
export function showResponse({ engine }: CliSession, key: string, asBase64 = false): Reply {
  const staple = [...engine.shared.secrets.values()].find(
    (one) => one.name === key || one.staple?.id === key.toLowerCase(),
  )?.staple;
  if (staple === undefined)
    throw new Error("'show ssl ocsp-response' expects a valid certid or certificate path.");
  return asBase64 ? [staple.der.toString('base64')] : text().describeResponse(staple);
}

/** The secrets that the response is about. Throws if it is not fit for them. */
function subjectsOf(der: Buffer, engine: Engine): string[] {
  const { verifyResponse, OtherCertificate } = loadPart(() => import('../../net/tls/ocsp.js'));
  const { issuerAmong } = loadPart(() => import('../../runtime/certificates/stapling.js'));
  return [...engine.shared.secrets.values()].flatMap(({ name, chain, issuer, staple }) => {
    const signer = issuer ?? issuerAmong(chain);
    if (signer === undefined || engine.store.get('secret', name) === undefined) return [];
    try {
      if (verifyResponse(der, chain[0], signer).thisUpdate < (staple?.thisUpdate ?? 0))
        throw new Error('it is older than the one in use');
      return [name];
    } catch (error) {
      if (error instanceof OtherCertificate) return [];
      const reason = messageOf(error);
      throw new Error(
        reason.includes('in DER')
          ? 'Unable to parse OCSP response.'
          : `The response is refused: ${reason}.`,
        { cause: error },
      );
    }
  });
}

export const ocspCommands: Commands = {
  'show ssl ocsp-response': {
    usage: '[[text|base64] ID|NAME]',
    summary: 'describes the OCSP responses, or gives one',
    level: 'operator',
    run(words, session) {
      const asBase64 = !words.accept('text') && words.accept('base64');
      if (!asBase64 && words.rest().length === 0)
        return text().listResponses(session.engine.shared.secrets.values());
      const key = textOf(words.take('the id or the name'));
      endOf(words);
      return showResponse(session, key, asBase64);
    },
  },
  'set ssl ocsp-response': {
    usage: 'BASE64|<<',
    summary: 'staples a response to the certificate that it is for',
    level: 'admin',
    takesPayload: true,
    async run(words, { engine }, payload) {
      if (payload === null && words.rest().length === 0)
        throw new Error("'set ssl ocsp-response' expects response in base64 encoding.");
      const der = Buffer.from(payload?.join('') ?? words.take('the response'), 'base64');
      endOf(words);
      const names = subjectsOf(der, engine);
      if (names.length === 0)
        throw new Error('The response is for no certificate that is loaded with its issuer.');
      for (const name of names)
        await engine.secrets.keeper.provide(name, { ocspResponse: der.toString('base64') });
      return message('OCSP Response updated!');
    },
  },
  'update ssl ocsp-response': {
    usage: 'NAME',
    summary: "asks a certificate's OCSP responder now",
    level: 'admin',
    async run(words, { engine }) {
      if (words.rest().length === 0)
        throw new Error("'update ssl ocsp-response' expects a filename");
      const name = textOf(words.take('the certificate'));
      endOf(words);
      const updater = engine.secrets.keeper.updaters.get(name);
      if (updater === undefined) throw new Error(`OCSP updates are not on for '${name}'.`);
      await updater.update();
      if (updater.lastError !== null)
        throw new Error(`The update has failed: ${updater.lastError}`);
      return message('OCSP Response updated!');
    },
  },
  'show ssl ocsp-updates': plain('operator', 'lists the OCSP updates', function* ({ engine }) {
    yield UPDATE_TITLES;
    for (const [name, updater] of engine.secrets.keeper.updaters) {
      const { nextAt, lastAt, successes, failures, lastError } = updater;
      const id = engine.shared.secrets.need(name).staple?.id ?? '-';
      const outcome = outcomeOf(lastError, successes);
      yield [id, name, dateOf(nextAt), dateOf(lastAt), successes, failures, outcome].join(' | ');
    }
  }),
};
