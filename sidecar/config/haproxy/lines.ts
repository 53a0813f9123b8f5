// A haproxy.cfg as lines of words: quotes taken off, variables expanded, conditional blocks decided.
import { messageOf } from '../../base/diagnostics.js';
import { toByteString } from '../../net/latin1.js';
import { splitWords, type Environment } from '../../rules/syntax.js';
import { evaluate } from './predicates.js';

export interface Line {
  /** One character for each byte, as in rules. */
  readonly words: readonly string[];
  readonly place: string;
}

/** A word as ordinary text, for a name or a path. */
export function textOf(word: string): string {
  return Buffer.from(word, 'latin1').toString('utf8');
}

/** `taken`: lines count. `open`: a later branch may. `done`: none will. `last` follows an `.else`. */
interface Block {
  state: 'taken' | 'open' | 'done';
  last: boolean;
  place: string;
}

function followDirective(
  { words: [directive, ...rest], place }: Line,
  blocks: Block[],
  env: Environment,
  notices: string[],
): void {
  const active = blocks.every(({ state }) => state === 'taken');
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
  } else if (active && directive === '.alert') {
    throw new Error(textOf(rest.join(' ')));
  } else if (active && (directive === '.warning' || directive === '.notice')) {
    notices.push(`${place}  ${textOf(rest.join(' '))}`);
  } else if (active && directive !== '.diag') {
    throw new Error(`unknown directive "${directive}"`);
  }
}

/** Lazy, so that a `setenv` counts for the lines after it. */
export function* linesOf(
  file: string,
  text: string,
  variables: NodeJS.ProcessEnv,
  problems: string[],
  notices: string[],
): Generator<Line> {
  const blocks: Block[] = [];
  for (const [index, raw] of text.split('\n').entries()) {
    const place = `${file}:${index + 1}`;
    const env: Environment = (name) => {
      const value =
        name === '.FILE' ? file : name === '.LINE' ? String(index + 1) : variables[name];
      return typeof value === 'string' ? toByteString(value) : undefined;
    };
    try {
      const line = { words: splitWords(toByteString(raw), env), place };
      if (line.words[0]?.startsWith('.')) followDirective(line, blocks, env, notices);
      else if (line.words.length > 0 && blocks.every(({ state }) => state === 'taken')) yield line;
    } catch (error) {
      problems.push(`${place}  ${messageOf(error)}`);
    }
  }
  for (const { place } of blocks) problems.push(`${place}  this .if has no .endif`);
}
