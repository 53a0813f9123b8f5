// A haproxy.cfg as lines of words: quotes taken off, variables expanded, conditional blocks decided.
import { messageOf } from '../../base/diagnostics.js';
import { toByteString } from '../../net/latin1.js';
import { Words } from '../../rules/keyword.js';
import { splitWords, type Environment } from '../../rules/syntax.js';
import { expandAddresses } from './address-words.js';
import { launch } from './launch.js';
import { evaluate } from './predicates.js';

/** The words that start a section, supported or not. An extension may add to them. */
export const SECTION_NAMES = `global defaults frontend backend listen cache crt-store
  healthcheck http-errors log-forward log-profile mailers peers program resolvers ring traces
  userlist`.split(/\s+/);

export interface Line {
  /** One character for each byte, as in rules. */
  readonly words: readonly string[];
  readonly place: string;
}

/** The words of a line, with what its keyword has found to warn of. */
export class LineWords extends Words {
  readonly warnings: string[] = [];
}

/** For a slip that HAProxy lets pass in a file. Anywhere else, as in the CLI, it is an error. */
export function tolerate(words: Words, slip: string): void {
  if (!(words instanceof LineWords)) throw new Error(slip);
  words.warnings.push(slip);
}

/** A word as ordinary text, for a name or a path. */
export function textOf(word: string): string {
  return Buffer.from(word, 'latin1').toString('utf8');
}

/** A notice that is no warning, so that `zero-warning` lets it pass. */
export function note(place: string, text: string): string {
  return `${place}  note: ${text}`;
}

/** A warning is about one line. The list of keywords without effect is not. */
export function isWarning(notice: string): boolean {
  return /^.*?:\d+ {2}(note: )?/.exec(notice)?.[0].endsWith('  ') ?? false;
}

/** `taken`: lines count. `open`: a later branch may. `done`: none will. `last` follows an `.else`. */
interface Block {
  state: 'taken' | 'open' | 'done';
  last: boolean;
  place: string;
}

/** A block within one that does not count is never taken, so the innermost decides. */
function isActive(blocks: readonly Block[]): boolean {
  return (blocks.at(-1)?.state ?? 'taken') === 'taken';
}

function followDirective(
  { words: [directive, ...rest], place }: Line,
  blocks: Block[],
  env: Environment,
  notices: string[],
): void {
  const active = isActive(blocks);
  const decide = (): Block['state'] =>
    directive === '.else' || evaluate(rest.join(' '), env) ? 'taken' : 'open';
  const block = blocks.at(-1);
  if (directive === '.if') {
    const opened: Block = { state: 'done', last: false, place };
    blocks.push(opened);
    if (active) opened.state = decide();
  } else if (['.elif', '.else', '.endif'].includes(directive)) {
    if (block === undefined || (block.last && directive !== '.endif'))
      throw new Error(`${directive} has no open .if`);
    block.last = directive === '.else';
    if (directive === '.endif') blocks.pop();
    else block.state = block.state === 'open' ? decide() : 'done';
    if (directive !== '.elif' && rest.length > 0)
      throw new Error(`unexpected "${rest[0]}" after ${directive}`);
  } else if (active) {
    report(directive, rest, place, notices);
  }
}

function report(directive: string, words: string[], place: string, notices: string[]): void {
  if (!['.alert', '.warning', '.notice', '.diag'].includes(directive))
    throw new Error(`unknown directive "${directive}"`);
  if (words.length > 1) throw new Error(`unexpected "${words[1]}"; put the message in quotes`);
  const message = textOf(words[0] ?? '');
  if (directive === '.alert') throw new Error(message);
  if (directive === '.warning') notices.push(`${place}  ${message}`);
  else if (directive === '.notice' || launch()?.diagnose) notices.push(note(place, message));
}

/** An empty word ends a line, so none may stand before another. HAProxy 2.6 lets the last be empty. */
function withoutEmptyWords({ words, place }: Line, notices: string[]): readonly string[] {
  const first = words.indexOf('');
  if (first < 0) return words;
  const fault = `word ${first + 1} is empty; a variable that may be empty is written "\${NAME[*]}"`;
  if (words.slice(first).some((word) => word !== '')) throw new Error(fault);
  notices.push(`${place}  ${fault}`);
  return words.slice(0, first);
}

/** Lazy, so that a `setenv` counts for the lines after it. */
export function* linesOf(
  file: string,
  text: string,
  variables: NodeJS.ProcessEnv,
  problems: string[],
  notices: string[],
  sectionNames: readonly string[] = SECTION_NAMES,
): Generator<Line> {
  const blocks: Block[] = [];
  let section = '';
  variables.HAPROXY_CFGFILES = [variables.HAPROXY_CFGFILES ?? [], file].flat().join(';');
  const lines = text.split('\n');
  for (const [index, raw] of lines.entries()) {
    const place = `${file}:${index + 1}`;
    const pseudo: NodeJS.ProcessEnv = {
      '.FILE': file,
      '.LINE': String(index + 1),
      '.SECTION': section,
    };
    const env: Environment = (name) => {
      const value = name.startsWith('.') ? pseudo[name] : variables[name];
      return typeof value === 'string' ? toByteString(value) : undefined;
    };
    try {
      const line = { words: splitWords(toByteString(raw), env), place };
      const [first, name = 'from'] = line.words;
      if (first?.startsWith('.')) {
        followDirective(line, blocks, env, notices);
      } else if (first !== undefined && first !== '' && isActive(blocks)) {
        if (sectionNames.includes(first)) section = name === 'from' ? first : textOf(name);
        yield { words: expandAddresses(withoutEmptyWords(line, notices), env), place };
      }
    } catch (error) {
      problems.push(`${place}  ${messageOf(error)}`);
    }
  }
  if (lines.at(-1) !== '' && launch() !== null && sectionNames.includes('global'))
    problems.push(`${file}:${lines.length}  the last line has no end; the file may be cut short`);
  for (const { place } of blocks) problems.push(`${place}  this .if has no .endif`);
}
