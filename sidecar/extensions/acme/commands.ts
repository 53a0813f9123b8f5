// CLI commands for the certificates that come by ACME.
import {
  endOf,
  message,
  plain,
  type CliSession,
  type Commands,
} from '../../haproxy/cli/command.js';
import { textOf } from '../../haproxy/config/lines.js';
import type { Words } from '../../rules/keyword.js';
import type { Engine } from '../../runtime/engine.js';
import type { Renewer } from './renewer.js';
import type { AcmeRunner } from './runner.js';

const TITLES =
  '# certificate\tsection\tstate\texpiration date (UTC)\texpires in\tscheduled date (UTC)\tscheduled in';

/** The date, and the time until then. */
function when(time: number): string[] {
  const left = Math.max(time - Date.now(), 0);
  const [hours, minutes, seconds] = new Date(left).toISOString().slice(11, 19).split(':');
  return [
    new Date(time).toISOString().replace(/\.\d+/, ''),
    `${Math.floor(left / 86_400_000)}d ${Number(hours)}h${minutes}m${seconds}s`,
  ];
}

function renewersOf({ secrets }: Engine): ReadonlyMap<string, Renewer> {
  const runner = secrets.runners.get('acme') as AcmeRunner | undefined;
  return runner?.renewers ?? new Map();
}

function takeRenewer(words: Words, { engine }: CliSession): Renewer {
  const name = textOf(words.take('the certificate'));
  const renewer = renewersOf(engine).get(name);
  if (renewer === undefined) throw new Error(`No ACME configuration defined for file '${name}'.`);
  return renewer;
}

export const acmeCommands: Commands = {
  'acme status': plain(
    'admin',
    'lists the ACME certificates, and records to publish',
    function* ({ engine }) {
      const renewers = renewersOf(engine);
      yield { raw: `${TITLES}\n` };
      for (const [name, { spec, state, wait }] of renewers) {
        const { chain, isPlaceholder } = engine.shared.secrets.need(name);
        const expiry = isPlaceholder ? ['-', '-'] : when(Date.parse(chain[0].validTo));
        const next = state === 'Scheduled' ? when(Date.now() + wait) : ['-', '-'];
        const cells = [name, `${spec.label ?? spec.directory}`, state, ...expiry, ...next];
        const line = cells.map((cell) => cell.replace(/\p{Cc}/gu, ' ')).join('\t');
        yield { raw: `${Buffer.from(line).toString('latin1')}\n` };
      }
      for (const [name, { records, lastError }] of renewers) {
        if (lastError !== null) yield `# ${name} has failed: ${lastError}`;
        for (const record of records) yield `# ${name} waits for ${record}`;
      }
    },
  ),
  'acme renew': {
    usage: 'NAME',
    summary: 'orders a certificate now',
    level: 'admin',
    run(words, session) {
      const renewer = takeRenewer(words, session);
      endOf(words);
      if (renewer.state === 'Running') throw new Error('An order is running already.');
      renewer.renew();
      return message('The order has begun; "acme status" follows it.');
    },
  },
  'acme challenge_ready': {
    usage: 'NAME domain DOMAIN',
    summary: 'says that a dns-01 record is published',
    level: 'admin',
    run(words, session) {
      const renewer = takeRenewer(words, session);
      if (!words.accept('domain')) throw new Error('Expected "domain" and its name.');
      const domain = textOf(words.take('the domain'));
      endOf(words);
      if (!renewer.confirm(domain)) throw new Error(`No challenge waits for '${domain}'.`);
      return message('Challenge Ready!');
    },
  },
};
