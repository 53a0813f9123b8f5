// `CertCache.set`: replaces a certificate that is in force, as the runtime CLI does.
import type { Args } from '../vm/args.js';
import type { Outcome } from '../vm/values.js';
import type { Script } from '../script.js';
import { runCommands, type CommandCall } from './cli.js';

/** What the CLI puts after a file's name for each part. */
const ENDINGS = { crt: '', key: '.key', ocsp: '.ocsp', issuer: '.issuer', sctl: '.sctl' };

export function setCertificate(script: Script, args: Args): Outcome {
  if (!script.local) throw new Error('a pushed script cannot change certificates');
  const given = args.table(1);
  const filename = given.get('filename');
  if (typeof filename !== 'string') throw new Error('it needs a filename');
  const calls: CommandCall[] = [];
  for (const [part, ending] of Object.entries(ENDINGS)) {
    if (!given.has(part)) continue;
    const payload = String(given.get(part)).trimEnd().split('\n');
    calls.push({ name: 'set ssl cert', words: [filename + ending], payload });
  }
  calls.push({ name: 'commit ssl cert', words: [filename] });
  const undo = { name: 'abort ssl cert', words: [filename] };
  return runCommands(script, args.job, calls, { undo, raises: true });
}
