// CLI commands that show, set and refresh stapled OCSP responses.
import { messageOf } from '../../base/diagnostics.js';
import { loadPart } from '../../base/load.js';
import type * as Ocsp from '../../net/tls/ocsp.js';
import type { Secret } from '../../net/tls/secret.js';
import type { Engine } from '../../runtime/engine.js';
import { textOf } from '../config/lines.js';
import { endOf, message, plain, type Commands } from './command.js';

const UPDATE_TITLES =
  'OCSP Certid | Path | Next Update | Last Update | Successes | Failures | Last Update Status';

const dateOf = (time: number): string => (time === 0 ? '-' : new Date(time).toISOString());

function* describe({ name, chain }: Secret, staple: Ocsp.Staple): Generator<string> {
  yield `Certificate ID key : ${staple.id}`;
  yield `Certificate path : ${name}`;
  yield `  Serial Number: ${chain[0].serialNumber}`;
  yield `  Cert Status: ${staple.status}`;
  yield `  This Update: ${dateOf(staple.thisUpdate)}`;
  yield `  Next Update: ${dateOf(staple.nextUpdate)}`;
  yield `  Stapled: ${Date.now() < staple.expiresAt ? 'yes' : 'no, it has expired'}`;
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
      throw new Error(`The response is refused: ${messageOf(error)}.`, { cause: error });
    }
  });
}

export const ocspCommands: Commands = {
  'show ssl ocsp-response': {
    usage: '[[text|base64] ID|NAME]',
    summary: 'describes the OCSP responses, or gives one',
    level: 'operator',
    run(words, { engine }) {
      const asBase64 = !words.accept('text') && words.accept('base64');
      const held = [...engine.shared.secrets.values()].flatMap((secret) =>
        secret.staple === undefined ? [] : [{ secret, staple: secret.staple }],
      );
      if (!asBase64 && words.rest().length === 0)
        return [
          '# Certificate IDs',
          ...held.flatMap((one) => [...describe(one.secret, one.staple)]),
        ];
      const key = textOf(words.take('the id or the name'));
      endOf(words);
      const found = held.find(
        (one) => one.secret.name === key || one.staple.id === key.toLowerCase(),
      );
      if (found === undefined) throw new Error(`There is no OCSP response for '${key}'.`);
      return asBase64
        ? [found.staple.der.toString('base64')]
        : describe(found.secret, found.staple);
    },
  },
  'set ssl ocsp-response': {
    usage: 'BASE64|<<',
    summary: 'staples a response to the certificate that it is for',
    level: 'admin',
    takesPayload: true,
    async run(words, { engine }, payload) {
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
      const outcome = lastError ?? (successes > 0 ? 'Update successful' : '-');
      yield [id, name, dateOf(nextAt), dateOf(lastAt), successes, failures, outcome].join(' | ');
    }
  }),
};
